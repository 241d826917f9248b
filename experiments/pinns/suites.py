"""The contests: who meets on which equations, at what size."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from experiments.pinns import optimizers
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network
from experiments.study.methods import Variant
from experiments.study.problem import Problem

# No default of the library is to be chosen on these.
HELD_OUT = ("allen-cahn", "kovasznay")


class Size(NamedTuple):
    width: int
    points: int  # inside the box
    budget: int  # gradients


@dataclasses.dataclass(frozen=True)
class Suite:
    """One table of the results.

    Attributes:
      sizes: for each of its equations.
      entrants: each gives one method's variants.
      resampled: whether every step has new points.
      double: whether to run in float64.
      seeds: how many, whatever the others have.
    """

    sizes: Mapping[str, Size]
    entrants: tuple[Callable[[], list[Variant]], ...]
    resampled: bool = True
    double: bool = False
    seeds: int | None = None

    @property
    def is_timed(self) -> bool:
        """Only a contest with SOAP is."""
        return optimizers.soaps in self.entrants

    def variants(self) -> list[Variant]:
        return [variant for entrant in self.entrants for variant in entrant()]

    def build(self, equation: str, size: Size) -> tuple[Network, Problem]:
        dtype = np.float64 if self.double else np.float32
        network = Network(EQUATIONS[equation], size.width, size.points, dtype=dtype)
        return network, (resampled if self.resampled else fixed)(network, size.budget)


def resampled(network: Network, budget: int) -> Problem:
    return dataclasses.replace(_without_points(network, budget), draw=network.draw)


def fixed(network: Network, budget: int) -> Problem:
    problem = _without_points(network, budget)
    with jax.enable_x64(problem.double):
        return dataclasses.replace(problem, data=jax.device_get(network.draw(jax.random.key(0))))


def _without_points(network: Network, budget: int) -> Problem:
    double = network.dtype == np.float64
    return Problem(network.init, network.loss, None, budget, score=network.error, double=double)


TINY, _SHORT, _LONG = Size(16, 128, 1500), Size(32, 256, 10_000), Size(32, 256, 20_000)
_OURS = (optimizers.tuning_free, optimizers.kronecker)

SUITES = {
    "resampled": Suite(
        {name: _LONG if name in ("convection", "wave") else _SHORT for name in EQUATIONS},
        (optimizers.adam, optimizers.muon, optimizers.soaps, *_OURS),
    ),
    "fixed": Suite(
        dict.fromkeys(("reaction", "helmholtz", "kovasznay"), Size(32, 1024, 5000)),
        (optimizers.adam_then_lbfgs, optimizers.soaps, *_OURS),
        resampled=False,
    ),
    "small": Suite(
        {"helmholtz": Size(16, 1024, 5000)},
        (optimizers.broyden, optimizers.adam_then_lbfgs, optimizers.soaps, *_OURS),
        resampled=False,
        double=True,
    ),
    "duel": Suite(
        {"helmholtz": Size(16, 1024, 40_000)},
        (optimizers.broyden, optimizers.kronecker),
        resampled=False,
        double=True,
    ),
    "rathore": Suite(
        {
            "convection": Size(50, 512, 50_000),
            "reaction": Size(50, 512, 10_000),
            "wave": Size(50, 512, 100_000),
        },
        (optimizers.kronecker,),
    ),
    "ablations": Suite(
        dict.fromkeys(("reaction", "burgers", "helmholtz"), Size(32, 256, 5000)),
        (optimizers.kronecker, optimizers.ablations),
    ),
    "seeds": Suite({"burgers": TINY}, (optimizers.kronecker,), seeds=20),
    "long": Suite(
        {"burgers": TINY._replace(budget=10 * TINY.budget)},
        (optimizers.kronecker, optimizers.overrun),
        seeds=20,
    ),
}
