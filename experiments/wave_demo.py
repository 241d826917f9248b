"""The wave equation, solved by `srkcd_gauss_newton` in float32."""

import dataclasses
from pathlib import Path

import jax

from experiments.common import cli, console, results
from experiments.common.results import Record
from experiments.pinns import report
from experiments.pinns.suites import SUITES
from experiments.squares import clock, solvers, tasks, threads

_EQUATION = "wave"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Train a physics-informed network on the wave equation, and draw its error."""

    updates: int = 1500


@jax.default_matmul_precision("highest")
def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("updates")
    suite = SUITES["resampled"]
    size = suite.sizes[_EQUATION]
    network, _ = suite.build(_EQUATION, size)
    solver = solvers.gauss_newton(tasks.plain(suite, _EQUATION, size, size.points))
    print(f"Training with {solvers.OURS}", flush=True)
    with threads.one_for_lapack():
        params = clock.for_updates(solver, options.seed, options.updates)
    run = {"error": network.error(params), "picture": report.picture(network.misfit(params))}
    return results.settings_of(options), {"held_out": False, "methods": {solvers.OURS: run}}


def show(record: Record, out: Path) -> None:
    error = results.floats(record["results"]["methods"][solvers.OURS]["error"])
    row = [_EQUATION, f"{record['settings']['updates']:,}", f"{error:.1e}"]
    print(console.table(["equation", "updates", "relative L2 error"], [row]))
    report.draw_errors(out / "wave_demo.png", {_EQUATION: record["results"]})


SCRIPT = cli.Script("wave_demo", Options, measure, show)

if __name__ == "__main__":
    SCRIPT.main()
