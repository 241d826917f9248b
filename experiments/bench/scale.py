"""What depth, a vmapped sweep and several devices cost."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable, Iterator

import jax
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import srkcd_optax as so
from experiments.bench import meters, programs, workloads
from experiments.bench.meters import row
from experiments.bench.programs import Program
from experiments.bench.workloads import Workload
from experiments.common.results import Record
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network

Scaled = Callable[[int], int]

_OPTIMIZERS = {
    "Adam": optax.adam(programs.RATE),
    "`srkcd_tuning_free`": so.srkcd_tuning_free(),
    "`srkcd_kronecker`": so.srkcd_kronecker(10_000),
}
_ADAM, _TUNING_FREE, _OURS = _OPTIMIZERS
_LEG = 256  # updates
_DEVICES, _SHARDED_LAYERS = 4, 6


def _step(work: Workload, name: str = _OURS) -> Program:
    return programs.with_value(work, _OPTIMIZERS[name])


def depth(scaled: Scaled, rounds: int, key: jax.Array) -> Iterator[Record]:
    few, some, many = (workloads.deep(n, scaled(160), key) for n in (4, 16, 24))
    cheap = workloads.with_cheap_loss(many)
    steps = {"few": _step(few), "many": _step(many), "cheap": _step(cheap)}
    t = meters.compile_times(steps | {"adam": _step(cheap, _ADAM)}, rounds)
    yield row("compile time at 24 layers of 160 / at 4", t["many"] / t["few"], 1.5)
    yield row("compile time at 24 layers / Adam's, with a cheap loss", t["cheap"] / t["adam"], 15)
    calls = meters.occurrences(_step(some), r'custom_call_target="\w*(syev|Eigh)')
    yield row("`eigh` calls at 16 equal layers, whose bases have two sides", calls, 2)
    for name, work in (("4 layers of 160", few), ("16 layers of 160", some)):
        copies = meters.scratch(_step(work), work.params)
        yield row(f"scratch memory at {name}, in copies of the parameters", copies, 6)
    sketched = _step(workloads.deep(3, scaled(32), key))
    state = sketched.carry[1]
    copies = meters.scratch(sketched, (state.directions, state.samples))
    yield row("scratch memory at 3 layers of 32, in copies of their sketch", copies)


def sweep(scaled: Scaled, rounds: int, key: jax.Array) -> Iterator[Record]:
    network = Network(EQUATIONS["burgers"], scaled(32), scaled(256))
    work = Workload(network.init(0), network.loss, None)
    batches = jax.vmap(network.draw)(jax.random.split(key, scaled(_LEG)))
    for name in _OPTIMIZERS:
        alone = _step(work, name)
        pair = {"alone": alone, "swept": alone.swept(4)}
        t = meters.run_times({k: p.over(batches) for k, p in pair.items()}, rounds)
        measure = f"{name}, time for each member of a sweep of 4 / alone"
        yield row(measure, t["swept"] / 4 / t["alone"], 1.3 if name == _OURS else None)
    frozen = workloads.frozen_layer(scaled(1024), key)
    for name in (_TUNING_FREE, _OURS):
        copies = meters.scratch(_step(frozen, name).swept(16), frozen.batch)
        yield row(
            f"{name}, scratch memory of a sweep of 16, in copies of its shared data", copies, 1
        )


def devices(scaled: Scaled) -> Iterator[Record]:
    """In a process of its own: the number of host devices is fixed when JAX starts."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        counts = pool.submit(_gathers, _DEVICES * scaled(128 // _DEVICES)).result()
    for name, count in counts.items():
        target = 5 * _SHARDED_LAYERS if name == _OURS else None
        yield row(f"{name}, all-gathers in a step of six sharded layers", count, target)


def _gathers(width: int) -> dict[str, int]:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", _DEVICES)
    mesh = jax.make_mesh((_DEVICES,), ("model",), axis_types=(AxisType.Auto,))

    def by_outputs(leaf: jax.Array) -> jax.Array:
        spec = PartitionSpec(*[None] * (leaf.ndim - 1), "model")
        return jax.device_put(leaf, NamedSharding(mesh, spec))

    work = workloads.deep(_SHARDED_LAYERS, width, jax.random.key(0))
    work = work._replace(params=jax.tree.map(by_outputs, work.params))
    return {n: meters.occurrences(_step(work, n), r" all-gather\(") for n in (_ADAM, _OURS)}
