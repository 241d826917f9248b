"""Trains the paper's CNN with SRKCD and with SGD."""

import dataclasses
from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments.common import cli, console, plotting, results, training
from experiments.common.data import DataOptions, Digits
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.models import CNN


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions, DataOptions):
    """Train the paper's CNN four times: with SRKCD, with SGD at the same learning rate, with SGD
    at a rate that suits it, and with SRKCD behind clipping and weight decay."""

    learning_rate: float = 1.2
    """The rate that SRKCD and SGD both get."""
    sgd_learning_rate: float = 0.15
    """SGD's own rate."""
    stages: int = 4
    steps: int = 375
    batch_size: int = 32
    filters: int = 32
    hidden: int = 128


def _run(
    options: Options, digits: Digits, stages: int, rate: float, chained: bool = False
) -> Record:
    model = CNN(options.filters, options.hidden)
    name = f"{training.method_name(stages)}, rate {rate:g}" + ", clipped and decayed" * chained
    with tqdm(total=options.steps, desc=name, unit="step") as bar:

        def show(losses: np.ndarray) -> None:
            bar.set_postfix(loss=f"{losses.mean():.3f}", refresh=False)
            bar.update(len(losses))

        params, losses = training.train(
            model,
            digits.train,
            stages=stages,
            learning_rate=rate,
            steps=options.steps,
            batch_size=options.batch_size,
            seed=options.seed,
            chained=chained,
            on_progress=show,
        )
    loss, accuracy = training.evaluate(model, params, digits.test)
    return {
        "name": name,
        "gradients": stages * options.steps,
        "held_out_loss": loss,
        "held_out_accuracy": accuracy,
        "batch_losses": losses,
    }


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("learning_rate", "sgd_learning_rate", "steps", "filters", "hidden")
    require(1 <= options.stages <= 10_000, "--stages must be from 1 to 10000.")
    digits = options.load_digits()
    rate = options.learning_rate
    methods = ((options.stages, rate), (1, rate), (1, options.sgd_learning_rate))
    runs = [_run(options, digits, *method) for method in methods]
    runs.append(_run(options, digits, options.stages, rate, chained=True))
    return results.settings_of(options) | {"data": digits.identity()}, {"runs": runs}


def report(record: Record, out: Path) -> None:
    runs = record["results"]["runs"]
    rows = [
        [
            r["name"],
            r["gradients"],
            float(results.floats(r["held_out_loss"])),
            f"{r['held_out_accuracy']:.1%}",
        ]
        for r in runs
    ]
    print(console.table(["method", "gradients", "held-out loss", "held-out accuracy"], rows))
    with plotting.figure(out / "cnn.png", 1, 2) as (by_step, by_gradient):
        for run in runs:
            losses = results.floats(run["batch_losses"])
            window = min(20, len(losses))
            smooth = np.convolve(losses, np.ones(window) / window, "valid")
            steps = np.arange(window, len(losses) + 1)
            by_step.semilogy(steps, smooth, label=f"{run['name']}: {run['held_out_accuracy']:.1%}")
            by_gradient.semilogy(steps * run["gradients"] / len(losses), smooth)
        by_step.set(xlabel="steps", ylabel="training loss (running mean)")
        by_gradient.set(xlabel="gradients")
        by_step.figure.legend(
            title="held-out accuracy", fontsize="small", loc="outside lower center", ncols=2
        )


SCRIPT = cli.Script("cnn", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
