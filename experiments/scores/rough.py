"""Runs that are long, or whose loss is rounded, noisy or has a narrow feature."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import precision
from experiments.study.problem import Problem

_POINTS = np.linspace(-1, 1, 64, dtype=np.float32)[:, None]
_EXACT, _TF32 = precision.BITS["float32"], precision.BITS["TF32"]
# Their budgets count updates, and these are what the optimizer is told to expect.
HORIZONS = {"long-run": 50_000, "overrun": 500}


def _sine(budget: int, bits: int = _EXACT, frequency: int = 3) -> Problem:
    def loss(params: Any, batch: jax.Array, bits: int = bits) -> jax.Array:
        return jnp.mean((precision.network(params, batch, bits) - jnp.sin(frequency * batch)) ** 2)

    def score(params: Any) -> float:
        return float(loss(params, jnp.asarray(_POINTS), _EXACT))

    return Problem(lambda seed: precision.starts(seed, 1)[0], loss, _POINTS, budget, score=score)


def _rounded() -> Problem:
    return dataclasses.replace(
        _sine(2000, _TF32), draw=lambda key: jax.random.uniform(key, _POINTS.shape, minval=-1)
    )


def _constant() -> Problem:
    """The loss has a part that no step removes, and the score leaves it out."""
    problem = _sine(2000, frequency=12)
    return dataclasses.replace(problem, loss=lambda w, batch: 1e-4 + problem.loss(w, batch))


def _noisy_points() -> Problem:
    """The score is the error between the points, whose values are off by 0.1."""
    rng, between = (
        np.random.default_rng(0),
        np.linspace(-0.95, 0.95, 500, dtype=np.float32)[:, None],
    )
    x = np.float32(rng.uniform(-1, 1, (100, 1)))
    y = np.float32(np.sin(3 * x) + rng.normal(0, 0.1, x.shape))

    def loss(params: Any, batch: Any) -> jax.Array:
        return jnp.mean((precision.network(params, batch[0], _EXACT) - batch[1]) ** 2)

    def score(params: Any) -> float:
        return float(loss(params, (between, np.sin(3 * between)))) ** 0.5

    return Problem(lambda seed: precision.starts(seed, 1)[0], loss, (x, y), 6000, score=score)


def _spectral_line() -> Problem:
    """A seed sets the position, from 100 to 10,000 widths, and how far off the start is."""
    offsets = np.linspace(-10, 10, 200, dtype=np.float32)

    def loss(params: Any, batch: None) -> jax.Array:
        wavelengths = jax.lax.stop_gradient(params["truth"]) + offsets
        line = params["height"] * jnp.exp(
            -(((wavelengths - params["at"]) / params["width"]) ** 2) / 2
        )
        return jnp.mean((line - np.exp(-(offsets**2) / 2)) ** 2)

    def init(seed: int) -> Any:
        exponent, offset = np.random.default_rng(seed).uniform([2, -1.2], [4, 1.2])
        start = {"truth": 10**exponent, "at": 10**exponent + offset, "height": 0.7, "width": 1.4}
        return jax.tree.map(np.float32, start)

    return Problem(init, loss, None, 600, score=lambda p: max(abs(float(p["height"]) - 1), 1e-5))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "long-run": lambda: _sine(HORIZONS["long-run"]),
    "overrun": lambda: _sine(10 * HORIZONS["overrun"]),
    "rounded": _rounded,
    "constant": _constant,
    "noisy-points": _noisy_points,
    "spectral-line": _spectral_line,
}
