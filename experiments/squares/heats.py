"""Finds each method's best number of points on one problem, in heats that run side by side."""

import functools
import math
from collections.abc import Sequence

from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.squares import clock, report
from experiments.squares.solvers import METHODS
from experiments.squares.suites import Entry
from experiments.study import contest
from experiments.study.methods import Variant
from experiments.study.tuning import Search, Trial

_FEWEST_POINTS, _MOST_POINTS = 32, 8192


class Heats:
    """Every run gets `seconds`, and is saved in `sweep` when its heat ends."""

    def __init__(self, entry: Entry, seconds: float, seeds: Sequence[int], sweep: Sweep) -> None:
        self._points, self._seconds, self._seeds, self._sweep = entry.points, seconds, seeds, sweep
        self._solver = functools.cache(
            lambda method, detail, points: METHODS[method][detail](entry.task(points))
        )

    def untuned(self, methods: Sequence[str]) -> Record:
        """Each method's runs with the entry's points."""
        heats = [self._run([_job(m, "", self._points, s) for m in methods]) for s in self._seeds]
        return {m: {"runs": [heat[i] for heat in heats]} for i, m in enumerate(methods)}

    def tuned(self, methods: Sequence[str]) -> Record:
        """Each method's runs at its best setting. The search takes the points as its rate."""
        variants = [
            Variant(method, detail, self._solver, lambda _: self._points)
            for method in methods
            for detail in METHODS[method]
        ]
        search = Search(variants, math.nan, self._seeds, margin=1, finalists=None)
        search.complete(self._errors)
        return {
            method: {
                "runs": self._run([_job_of((best, seed)) for seed in self._seeds]),
                "grids": contest.describe(search, best)["grids"],
            }
            for method, best in search.winners().items()
        }

    def _errors(self, trials: list[Trial]) -> list[float]:
        """The first seed, which has the most runs, gets a heat for each number of points."""
        heats: dict[tuple[int, float], list[Trial]] = {}
        for setting, seed in trials:
            if _FEWEST_POINTS <= setting.rate <= _MOST_POINTS:
                points = setting.rate if seed == self._seeds[0] else 0
                heats.setdefault((seed, points), []).append((setting, seed))
        errors: dict[Trial, float] = {}
        for heat in heats.values():
            runs = self._run([_job_of(trial) for trial in heat])
            errors.update(zip(heat, map(report.error, runs), strict=True))
        return [errors.get(trial, math.inf) for trial in trials]

    def _run(self, jobs: list[Record]) -> list[Record]:
        """The unfinished jobs must share their seed."""

        def work(heat: list[Record]) -> list[Record]:
            (seed,) = {job["seed"] for job in heat}
            print(f"  a heat of {len(heat)}, with seed {seed}", flush=True)
            solvers = [self._solver(job["method"], job["detail"], job["points"]) for job in heat]
            return clock.side_by_side(solvers, seed, self._seconds)

        return self._sweep.run_together(jobs, work)


def _job(method: str, detail: str, points: int, seed: int) -> Record:
    return {"method": method, "detail": detail, "points": points, "seed": seed}


def _job_of(trial: Trial) -> Record:
    setting, seed = trial
    return _job(setting.variant.method, setting.variant.detail, int(setting.rate), seed)
