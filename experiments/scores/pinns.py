"""PINNs as they are built today: Fourier features, weighted terms, unknown constants."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi

from experiments.pinns import equations
from experiments.pinns.equations import Equation, Field, d_t, d_x
from experiments.pinns.network import Network, Points
from experiments.pinns.suites import SUITES, resampled
from experiments.study.problem import Problem

_FREQUENCIES = 12
MODERN_BUDGET = 4000
DIFFUSIVITY, _FIRST_GUESS = 0.05, 0.5
SENSORS = np.random.default_rng(0).uniform([-1, 0], [1, 1], (64, 2)).astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class FourierNetwork(Network):
    """On fixed random sines and cosines, whose frequencies have a deviation of `spread`."""

    spread: float = 1.0
    edge_weight: float = 1.0

    def inputs(self, x: jax.Array, t: jax.Array) -> jax.Array:
        frequencies = self.spread * np.random.default_rng(0).normal(size=(2, _FREQUENCIES))
        phases = super().inputs(x, t) @ frequencies.astype(self.dtype)
        return jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], axis=-1)

    def loss(self, params: Any, batch: Points) -> jax.Array:
        u = self.field(params)
        edges = _mean_squares(self.equation.conditions(u, *batch.edges))
        return _mean_squares(self.equation.residuals(u, *batch.inside)) + self.edge_weight * edges


def _mean_squares(terms: list[jax.Array]) -> jax.Array:
    return sum((jnp.mean(term**2) for term in terms), jnp.zeros(()))


def schroedinger() -> Equation:
    """i h_t + ½ h_xx + |h|² h = 0 for a moving soliton, as its real and imaginary parts."""

    def exact(x: Any, t: Any, xp: Any = np) -> Any:
        phase, height = 2 * x, 2 / xp.cosh(2 * (x - 2 * t + 1))
        return xp.stack([height * xp.cos(phase), height * xp.sin(phase)], axis=-1)

    def residuals(u: Field, x: jax.Array, t: jax.Array) -> list[jax.Array]:
        h, rate = u(x, t), d_t(u)(x, t)
        rest = d_x(d_x(u))(x, t) / 2 + jnp.sum(h**2, axis=1, keepdims=True) * h
        return [rest[:, 0] - rate[:, 1], rest[:, 1] + rate[:, 0]]

    def conditions(u: Field, x: jax.Array, t: jax.Array) -> list[jax.Array]:
        ends, times = jnp.repeat(jnp.array([-4, 4], t.dtype), len(t)), jnp.tile(t, 2)
        return [u(x, 0 * x) - exact(x, 0 * x, jnp), u(ends, times) - exact(ends, times, jnp)]

    return Equation(((-4, 4), (0, 1)), residuals, conditions, exact, outputs=2)


def heat(diffusivity: Any = DIFFUSIVITY) -> Equation:
    """u_t = k u_xx. Its only condition is that it matches 64 sensors, where k is `DIFFUSIVITY`."""

    def exact(x: Any, t: Any) -> Any:
        return sum(np.exp(-DIFFUSIVITY * (n * pi) ** 2 * t) * np.sin(n * pi * x) for n in (1, 3))

    x, t = SENSORS.T
    return Equation(
        ((-1, 1), (0, 1)),
        lambda u, x, t: [d_t(u)(x, t) - diffusivity * d_x(d_x(u))(x, t)],
        lambda u, *_: [u(x, t) - exact(x, t)],
        exact,
    )


def inverse_heat(network: FourierNetwork, budget: int) -> Problem:
    """The diffusivity is a parameter beside the network, and starts ten times too large."""

    def loss(params: Any, batch: Points) -> jax.Array:
        return dataclasses.replace(network, equation=heat(params["k"])).loss(params["net"], batch)

    def error(params: Any) -> float:
        return max(network.error(params["net"]), abs(float(params["k"]) / DIFFUSIVITY - 1))

    def init(seed: int) -> Any:
        return {"net": network.init(seed), "k": np.float32(_FIRST_GUESS)}

    return Problem(init, loss, None, budget, score=error, draw=network.draw)


def _fourier(equation: Equation, spread: float, edge_weight: float) -> FourierNetwork:
    return FourierNetwork(equation, 24, 128, depth=2, spread=spread, edge_weight=edge_weight)


def _fixed(equation: str) -> Problem:
    suite = SUITES["fixed"]
    return suite.build(equation, suite.sizes[equation])[1]


FOURIER = {
    "fourier-helmholtz": _fourier(equations.helmholtz(), 4.0, 100.0),
    "fourier-burgers": _fourier(equations.burgers(), 2.0, 10.0),
    "schroedinger": _fourier(schroedinger(), 1.0, 10.0),
}
SENSED = _fourier(heat(), 2.0, 10.0)
MODERN: dict[str, Callable[[], Problem]] = {
    **{name: functools.partial(resampled, net, MODERN_BUDGET) for name, net in FOURIER.items()},
    "inverse-heat": lambda: inverse_heat(SENSED, MODERN_BUDGET),
}
PLAIN: dict[str, Callable[[], Problem]] = {
    "reaction": lambda: resampled(Network(equations.reaction(), 32, 256), 5000),
    "burgers": lambda: resampled(Network(equations.burgers(), 32, 256), 10_000),
    "convection": lambda: resampled(Network(equations.convection(), 32, 256), 20_000),
}
FIXED: dict[str, Callable[[], Problem]] = {
    "fixed-reaction": lambda: _fixed("reaction"),
    "fixed-helmholtz": lambda: _fixed("helmholtz"),
}
