"""The top Hessian eigenvalue of every batch, at a trained CNN."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import srkcd_optax as so
from experiments.common import cli, console, plotting, results, training
from experiments.common.data import DataOptions, Split
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.models import CNN, cross_entropy

PAPER_MEAN, PAPER_DEVIATION = 1379.94, 548.78
BATCHES_PER_JOB = 25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions, DataOptions):
    """Train the CNN with SGD, and find the top curvature of each batch in turn.

    Finished batches are kept in OUT/hessian_spectrum_runs, so the same command resumes.
    """

    learning_rate: float = 0.1
    epochs: int = 1
    batch_size: int = 32
    batches: int | None = None
    """Stop after this many batches. The default is all."""
    tolerance: float = 0.05
    """Lanczos's relative residual. The eigenvalue's error is about its square."""
    filters: int = 32
    hidden: int = 128


@functools.partial(jax.jit, static_argnames="model")
def top_eigenvalues(model: CNN, params: Any, batches: Split, tolerance: float) -> jax.Array:
    def top(batch: Split) -> jax.Array:
        return so.stability.top_eigenvalue(
            lambda params: cross_entropy(model.apply(params, batch.images), batch.labels),
            params,
            max_iterations=30,
            tolerance=tolerance,
        )

    return jax.lax.map(top, batches)


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive(
        "learning_rate", "epochs", "batch_size", "tolerance", "filters", "hidden"
    )
    digits = options.load_digits()
    model, size = CNN(options.filters, options.hidden), options.batch_size
    available = len(digits.train.labels) // size
    count = available if options.batches is None else options.batches
    require(
        1 <= count <= available, f"The data has {available} batches, but {count} are asked for."
    )
    settings = results.settings_of(options) | {"data": digits.identity()}
    sweep = Sweep(options.out / "hessian_spectrum_runs", SCRIPT.name, settings)

    trained = training.train(
        model,
        digits.train,
        stages=1,
        learning_rate=options.learning_rate,
        steps=options.epochs * available,
        batch_size=size,
        seed=options.seed,
    )
    require(bool(np.isfinite(trained.losses).all()), "Training blew up. Lower --learning-rate.")
    params = jax.device_get(trained.params)
    indices = np.arange(count * size).reshape(count, size)

    def work(first: int) -> Record:
        batches = digits.train.take(indices[first : first + BATCHES_PER_JOB])
        return {"eigenvalues": top_eigenvalues(model, params, batches, options.tolerance)}

    parts = sweep.run([{"first": first} for first in range(0, count, BATCHES_PER_JOB)], work)
    return settings, {
        "held_out_accuracy": training.evaluate(model, params, digits.test)[1],
        "eigenvalues": [value for part in parts for value in part["eigenvalues"]],
    }


def report(record: Record, out: Path) -> None:
    values = results.floats(record["results"]["eigenvalues"])
    print(f"{len(values)} batches; held-out accuracy {record['results']['held_out_accuracy']:.1%}")
    pairs = {"here": (values.mean(), values.std()), "paper": (PAPER_MEAN, PAPER_DEVIATION)}
    rows = [
        [name, f"{mean:.2f}", f"{spread:.2f}", spread / mean]
        for name, (mean, spread) in pairs.items()
    ]
    print(console.table(["source", "mean", "deviation", "deviation / mean"], rows))
    with plotting.figure(out / "hessian_spectrum.png", panel=(6, 3.6)) as (axis,):
        axis.hist(values, bins=50)
        axis.axvline(values.mean(), color="k", linestyle="--")
        axis.set(xlabel="top Hessian eigenvalue of a batch", ylabel="batches")
        title = "; ".join(f"{name}: {m:.5g} ± {d:.4g}" for name, (m, d) in pairs.items())
        axis.set_title(f"mean ± deviation, {title}", fontsize="medium")


SCRIPT = cli.Script("hessian_spectrum", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
