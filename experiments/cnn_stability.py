"""The paper's search for the largest learning rate at which its CNN trains."""

import dataclasses
from pathlib import Path
from typing import Literal

import numpy as np

from experiments.common import cli, console, plotting, results, training
from experiments.common.data import DataOptions
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.models import CNN

PAPER_LIMITS = {1: 0.35, 3: 1.9, 4: 2.8, 5: 3.9}
# The first learning rate and the spacing. Each grid has the paper's limit on it.
GRIDS = {1: (0.25, 0.05), 3: (1.3, 0.15), 4: (2.0, 0.2), 5: (2.7, 0.3)}
GRID_POINTS = 10
PRESETS = {
    "paper": {"steps": 1000, "seeds": 5, "rates": 10},
    "quick": {"steps": 100, "seeds": 2, "rates": 4},
}
FAILED_ABOVE = 2.0  # guessing gives ln 10 = 2.30
EVALUATION_IMAGES = 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions, DataOptions):
    """Sweep the learning rate round each method's stability limit on the CNN.

    Finished runs are kept in OUT/cnn_stability_runs, so the same command resumes.
    """

    preset: Literal["paper", "quick"] = "paper"
    """paper: 1000 steps, 5 seeds, 10 rates. quick: 100 steps, 2 seeds, 4 rates."""
    steps: int | None = None
    """Overrides the preset's steps a run."""
    seeds: int | None = None
    """Overrides the preset's number of seeds."""
    rates: int | None = None
    """Overrides the preset's number of learning rates, spread over the same range."""
    stages: tuple[Literal[1, 3, 4, 5], ...] = (1, 3, 4, 5)
    """The methods; 1 is SGD."""
    patience: int = 100
    """Stop a run whose output has ignored its input for this many steps. 0: never."""
    batch_size: int = 32
    filters: int = 32
    hidden: int = 128


def learning_rates(stages: int, count: int) -> list[float]:
    first, spacing = GRIDS[stages]
    return np.linspace(first, first + spacing * (GRID_POINTS - 1), count).round(4).tolist()


def limit(rates: np.ndarray, losses: np.ndarray) -> float:
    """One seed's limit: its smallest learning rate that fails; infinity if none does."""
    return float(np.min(rates[~(losses <= FAILED_ABOVE)], initial=np.inf))


def measure(options: Options) -> tuple[Record, Record]:
    preset = PRESETS[options.preset]
    size: Record = {
        k: v if getattr(options, k) is None else getattr(options, k) for k, v in preset.items()
    }
    options = dataclasses.replace(options, **size)
    options.require_positive(*size, "stages", "batch_size", "filters", "hidden")
    require(options.patience >= 0, "--patience must be 0 (never stop early) or more.")
    digits = options.load_digits()
    model = CNN(options.filters, options.hidden)
    sample = slice(EVALUATION_IMAGES)

    def work(stages: int, learning_rate: float, seed: int) -> Record:
        params, losses = training.train(
            model,
            digits.train,
            stages=stages,
            learning_rate=learning_rate,
            steps=size["steps"],
            batch_size=options.batch_size,
            seed=seed,
            patience=options.patience,
        )
        loss, _ = training.evaluate(model, params, digits.train.take(sample))
        _, accuracy = training.evaluate(model, params, digits.test.take(sample))
        return {"loss": loss, "accuracy": accuracy, "steps_run": len(losses)}

    jobs = [
        {"stages": stages, "learning_rate": rate, "seed": seed}
        for seed in range(options.seed, options.seed + size["seeds"])
        for stages in dict.fromkeys(options.stages)
        for rate in learning_rates(stages, size["rates"])
    ]
    data = {"data": digits.identity()}
    shared = results.settings_of(options, "preset", "seed", "seeds", "rates", "stages") | data
    runs = Sweep(options.out / "cnn_stability_runs", SCRIPT.name, shared).run(jobs, work)
    return results.settings_of(options) | data, {"runs": runs}


def loss_grid(runs: list[Record], stages: int) -> tuple[np.ndarray, np.ndarray]:
    """One method's learning rates, and its final losses with a row for each seed."""
    own = {(r["seed"], r["learning_rate"]): r["loss"] for r in runs if r["stages"] == stages}
    seeds, rates = (sorted(set(column)) for column in zip(*own, strict=True))
    return np.array(rates), results.floats([[own[s, rate] for rate in rates] for s in seeds])


def report(record: Record, out: Path) -> None:
    runs = record["results"]["runs"]
    methods = sorted({run["stages"] for run in runs})
    rows = []
    with plotting.figure(out / "cnn_stability.png", -(-len(methods) // 2), 2) as axes:
        for stages, axis in zip(methods, axes, strict=False):
            rates, losses = loss_grid(runs, stages)
            limits = np.sort([limit(rates, row) for row in losses])
            median, name = float(np.median(limits)), training.method_name(stages)
            off_grid = {rates[0]: f"≤{rates[0]:g}", np.inf: f">{rates[-1]:g}"}
            every = ", ".join(off_grid.get(x, f"{x:g}") for x in limits)
            trained = f"{np.sum(losses <= FAILED_ABOVE)} of {losses.size}"
            rows.append([name, median, every, PAPER_LIMITS[stages], trained])

            shown = np.minimum(losses, 3.0)
            axis.plot(np.tile(rates, len(shown)), shown.ravel(), ".", alpha=0.4, label="one seed")
            axis.plot(rates, shown.mean(axis=0), color="C0", label="mean")
            axis.axvline(median, color="C1", label="median limit")
            axis.axvline(PAPER_LIMITS[stages], color="k", linestyle=":", label="paper's limit")
            axis.set(title=name, xlabel="learning rate", ylabel="final loss (capped at 3)")
            axis.set_ylim(0, 3.1)
        axes[0].legend(fontsize="small")
    print(console.table(["method", "median limit", "each seed", "paper", "runs that train"], rows))


SCRIPT = cli.Script("cnn_stability", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
