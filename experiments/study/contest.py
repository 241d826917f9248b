"""Tunes some variants on a problem, with every run saved, and describes the winners."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from experiments.common import cli, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.study import runs
from experiments.study.methods import Variant
from experiments.study.problem import Problem
from experiments.study.tuning import Search, Setting

AUTOMATIC = ("srkcd_adaptive", "srkcd_tuning_free", "srkcd_kronecker")
_TIMED = ("curve", "picture", "shortest_run")  # what is never taken from another run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    seeds: int = 3
    budget_scale: float = 1.0
    """Multiplies every budget."""
    baselines: Path | None = None
    """Take tuning and scores from this result file, for the methods that it has."""
    retune: tuple[str, ...] = AUTOMATIC
    """The methods to run afresh in spite of --baselines. The flag alone means none."""
    curves: bool = True
    """Time the winners, and draw. Without this, the machine need not be idle."""

    def settings(self) -> Record:
        return results.settings_of(self, "baselines", "retune")


def among(flag: str, given: Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The names that a flag chooses, in their usual order. None chooses all."""
    require(
        given is None or (len(given) > 0 and set(given) <= set(known)),
        f"--{flag} is {list(given or ())}, but takes one or more of: {'; '.join(known)}.",
    )
    return [name for name in known if given is None or name in given]


def scores(
    problem: Problem, sweep: Sweep, trials: Sequence[tuple[Variant, float, int]]
) -> list[float]:
    """The final scores of variants, each at a rate and a seed."""
    by_name = {variant.name: variant for variant, _, _ in trials}

    def work(variant: str, rate: float, seed: int) -> Record:
        return {"score": runs.run(problem, by_name[variant], rate, seed, points=1)["score"][-1]}

    jobs = [{"variant": variant.name, "rate": rate, "seed": seed} for variant, rate, seed in trials]
    return results.floats([run["score"] for run in sweep.run(jobs, work)]).tolist()


def complete(search: Search, problem: Problem, sweep: Sweep) -> None:
    search.complete(
        lambda trials: scores(problem, sweep, [(s.variant, s.rate, seed) for s, seed in trials])
    )


def describe(search: Search, setting: Setting) -> Record:
    siblings = [v for v in search.variants if v.method == setting.variant.method]
    return {
        "variant": setting.variant.name,
        "learning_rate": None if setting.exponent is None else setting.rate,
        "scores": search.scores(setting),
        "grids": {v.name: [(s.rate, x) for s, x in search.grid(v).items()] for v in siblings},
    }


def baselines(options: Options, theirs: Record, name: str, settings: Record) -> Record:
    """The results on a problem that `--baselines` supplies, if its runs are comparable.

    `theirs` is the file's record of the problem, with the file's settings added.
    """
    for key, ours in (settings | {"seed": options.seed, "seeds": options.seeds}).items():
        require(
            theirs.get(key) == ours,
            f"{options.baselines}: its {key} for {name} is {theirs.get(key)}, not {ours}. Use the "
            "same settings, or leave --baselines out.",
        )
    return {
        method: {key: value for key, value in kept.items() if key not in _TIMED}
        for method, kept in theirs["methods"].items()
        if method not in options.retune
    }


def chosen(described: Record, variants: Sequence[Variant]) -> tuple[Variant, float]:
    """The variant and the learning rate of a winner that `describe` gave."""
    variant = next(v for v in variants if v.name == described["variant"])
    return variant, described["learning_rate"] or 0.0
