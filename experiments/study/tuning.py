"""Tunes every method on one problem by the same rule.

Learning rates are powers of two. Each variant's grid grows, on the first seed,
until its best rate is interior. A method's best few settings then run on all the
seeds, and the one with the lowest median is its result.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from experiments.study.methods import Variant

# Scores below this are float32 rounding, and count as equal.
FLOOR = 1e-11
_MAX_EXPONENT = 60


class Setting(NamedTuple):
    variant: Variant
    exponent: int | None  # of the learning rate; None if there is nothing to tune

    @property
    def rate(self) -> float:
        return 0.0 if self.exponent is None else 2.0**self.exponent


Trial = tuple[Setting, int]  # with its seed


class Search:
    """The state of the search.

    Args:
      variants: all that are to run.
      curvature: the top Hessian eigenvalue at the start, which places the grids.
      seeds: the first one is used for the grids.
      margin: the grid points needed on either side of a variant's best.
      finalists: how many of a method's settings run on all seeds. None is one for each variant.
    """

    def __init__(
        self,
        variants: Sequence[Variant],
        curvature: float,
        seeds: Sequence[int],
        margin: int,
        finalists: int | None,
    ) -> None:
        self.variants, self._curvature, self.seeds = variants, curvature, seeds
        self._margin, self._finalists = margin, finalists
        self._scores: dict[Trial, float] = {}

    def complete(self, measure: Callable[[list[Trial]], Sequence[float]]) -> None:
        """Calls `measure` for the scores of further trials until none is needed."""
        while missing := self._missing(self._grid_trials()) or self._missing(self._final_trials()):
            for trial, score in zip(missing, measure(missing), strict=True):
                self._scores[trial] = max(score, FLOOR) if math.isfinite(score) else math.inf

    def grid(self, variant: Variant) -> dict[Setting, float]:
        """A variant's scores on the first seed, by rising learning rate."""
        found = (s for s, seed in self._scores if s.variant is variant and seed == self.seeds[0])
        return {s: self._scores[s, self.seeds[0]] for s in sorted(found, key=lambda s: s.rate)}

    def scores(self, setting: Setting) -> list[float]:
        return [self._scores[setting, seed] for seed in self.seeds]

    def winners(self) -> dict[str, Setting]:
        return {
            method: min(settings, key=lambda s: float(np.median(self.scores(s))))
            for method, settings in self._shortlists().items()
        }

    def _missing(self, trials: Iterator[Trial]) -> list[Trial]:
        return [trial for trial in dict.fromkeys(trials) if trial not in self._scores]

    def _around(self, setting: Setting, margin: int) -> Iterator[Trial]:
        if setting.exponent is None:
            yield setting, self.seeds[0]
            return
        for exponent in range(setting.exponent - margin, setting.exponent + margin + 1):
            if abs(exponent) <= _MAX_EXPONENT:
                yield Setting(setting.variant, exponent), self.seeds[0]

    def _grid_trials(self) -> Iterator[Trial]:
        for variant in self.variants:
            if grid := self.grid(variant):
                # A tie goes to the lower rate, so a grid that only diverges moves down.
                centre = min(grid, key=grid.__getitem__)
            elif variant.first_rate is None:
                centre = Setting(variant, None)
            else:
                centre = Setting(variant, round(math.log2(variant.first_rate(self._curvature))))
            yield from self._around(centre, self._margin)
            yield from ((Setting(variant, e), self.seeds[0]) for e in variant.survey)

    def _shortlists(self) -> dict[str, list[Setting]]:
        pools: dict[str, dict[Setting, float]] = {}
        for variant in self.variants:
            pools.setdefault(variant.method, {}).update(self.grid(variant))
        variants = collections.Counter(variant.method for variant in self.variants)
        return {
            method: sorted(pool, key=pool.__getitem__)[: self._finalists or variants[method]]
            for method, pool in pools.items()
        }

    def _final_trials(self) -> Iterator[Trial]:
        for settings in self._shortlists().values():
            for setting in settings:
                yield from ((setting, seed) for seed in self.seeds)
                yield from self._around(setting, 1)
