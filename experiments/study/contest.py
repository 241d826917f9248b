"""Tunes some variants on a problem, with every run saved, and describes the winners."""

from collections.abc import Sequence
from pathlib import Path

from experiments.common import results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.study import runs
from experiments.study.methods import Variant
from experiments.study.problem import Problem
from experiments.study.tuning import Search, Setting, Trial

AUTOMATIC = ("srkcd_adaptive", "srkcd_tuning_free", "srkcd_kronecker")


def complete(search: Search, problem: Problem, sweep: Sweep) -> None:
    by_name = {variant.name: variant for variant in search.variants}

    def work(variant: str, rate: float, seed: int) -> Record:
        return {"score": runs.run(problem, by_name[variant], rate, seed, points=1)["score"][-1]}

    def scores(trials: list[Trial]) -> list[float]:
        jobs = [{"variant": s.variant.name, "rate": s.rate, "seed": seed} for s, seed in trials]
        return results.floats([run["score"] for run in sweep.run(jobs, work)]).tolist()

    search.complete(scores)


def describe(search: Search, setting: Setting) -> Record:
    siblings = [v for v in search.variants if v.method == setting.variant.method]
    return {
        "variant": setting.variant.name,
        "learning_rate": None if setting.exponent is None else setting.rate,
        "scores": search.scores(setting),
        "grids": {v.name: [(s.rate, x) for s, x in search.grid(v).items()] for v in siblings},
    }


def baselines(path: Path, theirs: Record, name: str, settings: Record) -> Record:
    """The other methods' results on a problem, from a file whose runs are comparable.

    `theirs` is the file's record of the problem, with the file's settings added.
    """
    for key, ours in settings.items():
        require(
            theirs.get(key) == ours,
            f"{path}: its {key} for {name} is {theirs.get(key)}, not {ours}. Use the same "
            "settings, or leave --baselines out.",
        )
    return {method: kept for method, kept in theirs["methods"].items() if method not in AUTOMATIC}


def chosen(described: Record, variants: Sequence[Variant]) -> tuple[Variant, float]:
    """The variant and the learning rate of a winner that `describe` gave."""
    variant = next(v for v in variants if v.name == described["variant"])
    return variant, described["learning_rate"] or 0.0
