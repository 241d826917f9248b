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
    """

    sizes: Mapping[str, Size]
    entrants: tuple[Callable[[], list[Variant]], ...]
    resampled: bool = True
    double: bool = False

    def variants(self) -> list[Variant]:
        return [variant for entrant in self.entrants for variant in entrant()]

    def build(self, equation: str, size: Size) -> tuple[Network, Problem]:
        dtype = np.float64 if self.double else np.float32
        network = Network(EQUATIONS[equation], size.width, size.points, dtype=dtype)
        with jax.enable_x64(self.double):
            fixed = None if self.resampled else jax.device_get(network.draw(jax.random.key(0)))
        problem = Problem(
            network.init,
            network.loss,
            fixed,
            size.budget,
            score=network.error,
            draw=network.draw if self.resampled else None,
            double=self.double,
        )
        return network, problem


_SHORT, _LONG = Size(32, 256, 10_000), Size(32, 256, 20_000)

SUITES = {
    "resampled": Suite(
        {name: _LONG if name in ("convection", "wave") else _SHORT for name in EQUATIONS},
        (optimizers.adam, optimizers.muon, optimizers.soaps, optimizers.ours),
    ),
    "fixed": Suite(
        dict.fromkeys(("reaction", "helmholtz", "kovasznay"), Size(32, 1024, 5000)),
        (optimizers.adam_then_lbfgs, optimizers.soaps, optimizers.ours),
        resampled=False,
    ),
    "small": Suite(
        {"helmholtz": Size(16, 1024, 5000)},
        (optimizers.broyden, optimizers.adam_then_lbfgs, optimizers.soaps, optimizers.ours),
        resampled=False,
        double=True,
    ),
}
