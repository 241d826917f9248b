"""Times every optimizer on JAX's default backend. It needs only JAX, Optax and Flax."""

import argparse
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.bench import programs, workloads
from experiments.bench.programs import RATE, Program
from experiments.bench.workloads import Workload
from experiments.common import console
from experiments.common.soap import soap
from experiments.models import CNN

MEMBERS = 4
ROUNDS = 3


class Contender(NamedTuple):
    """A round is one call of so many `updates`. Those of `warm_up` rounds are not timed."""

    tx: Any
    gradients: int | None = None  # of an update; None if the state counts them
    updates: int = 32
    warm_up: int = 1
    on_squares: bool = False


CONTENDERS = {
    "Adam": Contender(optax.adam(RATE), 1),
    "SOAP, new bases every 10 steps": Contender(soap(RATE), 1, updates=30),
    "srkcd, 5 stages": Contender(so.srkcd(RATE, 5), 5, updates=8),
    "srkcd_stagewise": Contender(so.srkcd_stagewise(RATE, 5), 1),
    "runge_kutta, RK4": Contender(so.runge_kutta(RATE, so.tableaus.rk4()), 4, updates=8),
    "srkcd_adaptive": Contender(so.srkcd_adaptive(RATE), updates=16),
    "srkcd_tuning_free": Contender(so.srkcd_tuning_free()),
    # Its first 128 updates renew the bases more often.
    "srkcd_kronecker": Contender(so.srkcd_kronecker(10_000), warm_up=4),
    "srkcd_gauss_newton": Contender(so.srkcd_gauss_newton(10_000), updates=1, on_squares=True),
}


def _batches(work: Workload, key: jax.Array, count: int) -> Any:
    """New inputs for each update. Images keep their labels, under heavy noise."""
    if isinstance(work.batch, tuple):
        images, labels = work.batch
        noise = jax.random.bits(key, (count, *images.shape), images.dtype)
        return images // 2 + noise // 2, jnp.stack([labels] * count)
    return jax.random.uniform(key, (count, *work.batch.shape))


def measure(contender: Contender, work: Workload, members: int | None) -> tuple[float, float]:
    """The median seconds for an update, and for a gradient. A sweep's are for all its members."""
    work = work._replace(loss=work.squares) if contender.on_squares else work
    step: Program = programs.with_value(work, contender.tx)
    step = step if members is None else step.swept(members)
    keys = jax.random.split(jax.random.key(1), contender.warm_up + ROUNDS)
    run = step.over(_batches(work, keys[0], contender.updates)).compile()
    carry, spent, rounds = jax.tree.map(jnp.copy, step.carry), 0.0, []
    for key in keys:
        batches = jax.block_until_ready(_batches(work, key, contender.updates))
        start = time.perf_counter()
        carry = jax.block_until_ready(run(carry, batches))
        seconds, before = time.perf_counter() - start, spent
        if contender.gradients is None:
            spent = float(np.mean(carry[1].gradient_evaluations))
        else:
            spent += contender.gradients * contender.updates
        rounds.append((seconds / contender.updates, seconds / (spent - before)))
    update, gradient = np.median(rounds[contender.warm_up :], axis=0)
    return update, gradient


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.accelerator", description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the models' widths by this")
    shrink = parser.parse_args(arguments).shrink
    if not 1 <= shrink <= 32:
        parser.error(f"--shrink is {shrink}, but must be from 1 to 32.")
    console.spell_out_what_cannot_be_encoded()
    device, key = jax.devices()[0], jax.random.key(0)
    model = CNN(32 // shrink, 128 // shrink, native_conv=device.platform != "cpu")
    cnn = workloads.cnn(model, key)
    columns = {
        "the paper's CNN": (cnn, None),
        f"a sweep of {MEMBERS} CNNs": (cnn, MEMBERS),
        "a wide PINN": (workloads.pinn(256 // shrink, 512 // shrink, key), None),
    }
    times = {}
    for name, contender in CONTENDERS.items():
        print(f"Timing {name}", flush=True)
        times[name] = [measure(contender, *column) for column in columns.values()]
    rows = [
        [
            name,
            *(
                f"{1e3 * t:.5g} ({g / adams:.2f})"
                for (t, g), (_, adams) in zip(found, times["Adam"], strict=True)
            ),
        ]
        for name, found in times.items()
    ]
    print("\nMilliseconds an update, and in brackets the time per gradient over Adam's:\n")
    print(console.table([f"{device.device_kind}, JAX {jax.__version__}", *columns], rows))


if __name__ == "__main__":
    main()
