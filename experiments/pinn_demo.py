"""The reaction equation, solved once with tuned Adam and once with `srkcd_kronecker`."""

import dataclasses
from pathlib import Path

import jax

from experiments.common import cli, console, results
from experiments.common.results import Record
from experiments.pinns import optimizers, report
from experiments.pinns.suites import SUITES
from experiments.study import methods, runs

_EQUATION = "reaction"
ADAM, ADAM_RATE = "Adam 0.98 0.99", 2**-7  # the winner in `experiments.pinn`


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Train a physics-informed network with Adam and with ours, and draw both errors."""

    gradients: int = 10_000
    """For each optimizer."""


@jax.default_matmul_precision("highest")
def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("gradients")
    suite = SUITES["resampled"]
    size = suite.sizes[_EQUATION]._replace(budget=options.gradients)
    network, problem = suite.build(_EQUATION, size)
    adam = next(variant for variant in optimizers.adam() if variant.name == ADAM)
    found = {}
    for variant, rate in ((adam, ADAM_RATE), (methods.kronecker(), 0.0)):
        print(f"Training with {variant.method}")
        curve, params = runs.train(problem, variant, rate, options.seed, points=1)
        picture = report.picture(network.misfit(params))
        found[variant.method] = {"error": curve["score"][-1], "picture": picture}
    return results.settings_of(options), {"held_out": False, "methods": found}


def show(record: Record, out: Path) -> None:
    found = record["results"]["methods"]
    errors = results.floats([run["error"] for run in found.values()])
    print(console.table(["", *found], [["relative L2 error", *(f"{e:.1e}" for e in errors)]]))
    report.draw_errors(out / "pinn_demo.png", {_EQUATION: record["results"]})


SCRIPT = cli.Script("pinn_demo", Options, measure, show)

if __name__ == "__main__":
    SCRIPT.main()
