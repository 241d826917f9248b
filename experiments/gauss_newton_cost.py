"""Where does the time of a Gauss-Newton update go, and how does it grow with the rows?"""

import dataclasses
import functools
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import srkcd_optax as so
from experiments.bench.meters import interleave
from experiments.common import cli, console, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.models import MLP
from experiments.squares import solvers, threads
from experiments.squares.suites import CONTESTS
from experiments.squares.tasks import Task
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton import householder
from srkcd_optax._gauss_newton.residuals import Residuals
from srkcd_optax._gauss_newton.sketch import Sketch

_WARM_UPDATES = 10
_PROFILED = (("float32", "wave", 256), ("float32", "helmholtz", 2048))
_WIDTH = 43  # two hidden layers then have 2,022 parameters


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Time the parts of an update, and whole updates on many rows. The machine must be idle."""

    rounds: int = 20
    """Of the parts. An update on many rows gets a tenth as many."""
    rows: tuple[int, ...] = (25_000, 50_000, 100_000)


def _timed(calls: dict[str, tuple[Any, ...]], rounds: int) -> Record:
    """The median seconds of each function, jitted, on the arguments that follow it."""

    def action(function: Callable[..., Any], *given: Any) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(*given))

    seconds = interleave({name: action(*call) for name, call in calls.items()}, rounds)
    return {name: np.median(times) for name, times in seconds.items()}


def profile(task: Task, seed: int, rounds: int) -> Record:
    problem = task.problem
    params, batch = problem.init(seed), problem.batch(problem.data, problem.order(seed), 0)

    def jacobian(params: Any, batch: Any) -> jax.Array:
        extra = {"value_fn": task.squares, "batch": batch}
        found = Residuals(Objective(params, params, extra, has_aux=False, axis_name=None), None)
        return Sketch(found, jnp.int32(0)).jacobian()

    solver = solvers.gauss_newton(task)
    step = functools.partial(solver.step, total_steps=100)
    carry, warm = (params, solver.init(params)), jax.jit(step)
    for _ in range(_WARM_UPDATES):
        carry = warm(*carry, batch)
    rows = jax.jit(jacobian)(carry[0], batch)
    short = rows if len(rows) < rows.shape[1] else rows.T
    stacked = jnp.concatenate([short.T, jnp.eye(len(short), dtype=short.dtype)])
    calls = {
        "a bare QR": (functools.partial(jnp.linalg.qr, mode="raw"), stacked),
        "our factor": (householder.factor, short),
        "the Jacobian": (jacobian, carry[0], batch),
        "an update": (step, *carry, batch),
    }
    return {"shape": rows.shape, "seconds": _timed(calls, rounds)}


def many_rows(rows: int, seed: int, rounds: int) -> Record:
    """A network on a curve. The peak is the process's, so call it in a new one."""
    import resource  # which Windows lacks

    model: Any = MLP((_WIDTH, _WIDTH, 1), jnp.tanh)
    tx = so.srkcd_gauss_newton(100)
    loss = so.least_squares(lambda params, x: model.apply(params, x) - jnp.sin(8 * x))
    batch = jnp.linspace(-1, 1, rows)[:, None]
    params = model.init(jax.random.key(seed), batch[0])

    def update(params: Any, batch: jax.Array) -> Any:
        grads, state = jax.grad(loss)(params, batch), tx.init(params)
        return tx.update(grads, state, params, grad=grads, value_fn=loss, batch=batch)

    with threads.one_for_lapack():
        found = _timed({"seconds": (update, params, batch)}, rounds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    parameters = sum(leaf.size for leaf in jax.tree.leaves(params))
    bytes_each = 1 if sys.platform == "darwin" else 1024
    return found | {"rows": rows, "parameters": parameters, "peak_bytes": peak * bytes_each}


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("rounds", "rows")
    require(sys.platform != "win32", "Peak memory is measured only on Linux and macOS.")
    # First, because a new process starts with the peak of the one that made it.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        run = functools.partial(many_rows, seed=options.seed, rounds=-(-options.rounds // 10))
        sizes = list(pool.map(run, options.rows))
    profiles = {}
    for suite, name, points in _PROFILED:
        task = CONTESTS[suite].entries[name].task(points)
        with jax.enable_x64(task.problem.double), threads.one_for_lapack():
            profiles[f"{name}, {suite}"] = profile(task, options.seed, options.rounds)
    return results.settings_of(options), {"profiles": profiles, "sizes": sizes}


def report(record: Record, out: Path) -> None:
    profiles, sizes = record["results"]["profiles"], record["results"]["sizes"]
    header = ["{}: {:,} × {:,}".format(name, *found["shape"]) for name, found in profiles.items()]
    times = [found["seconds"] for found in profiles.values()]
    bare, *parts = times[0]
    rows = [[part, *(f"{t[part] / t[bare]:.2f}" for t in times)] for part in parts]
    print(console.table([f"time ÷ that of {bare}", *header], rows))
    first = sizes[0]["seconds"] / sizes[0]["rows"]
    rows = [
        [
            f"{size['rows']:,}",
            f"{size['parameters']:,}",
            f"{size['seconds'] / size['rows'] / first:.2f}",
            f"{size['peak_bytes'] / 1e9:.2f}",
        ]
        for size in sizes
    ]
    print()
    print(console.table(["rows", "parameters", "time per row ÷ the first's", "peak GB"], rows))


SCRIPT = cli.Script("gauss_newton_cost", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
