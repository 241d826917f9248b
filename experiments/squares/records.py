"""Small networks on many fixed points, which can hold a solution to nearly every digit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy import pi

from experiments.pinns import equations, solutions
from experiments.pinns.equations import Equation, Field, d_t, d_x
from experiments.pinns.network import Network, Points

_VISCOSITY = 0.01
_INSIDE_WEIGHT = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class FewEdges(Network):
    """It has one place along the edges for every `sparseness` points inside."""

    sparseness: int = 16

    def draw(self, key: jax.Array) -> Points:
        inside, edges = super().draw(key)
        return Points(inside, edges[:, : max(self.points // self.sparseness, 1)])


@dataclasses.dataclass(frozen=True, eq=False)
class OnCircle(FewEdges):
    """x is a point on a circle, which makes the field periodic. Each layer has a learnt gain."""

    def init(self, seed: int) -> Any:
        gains = optax.tree.cast(jnp.ones(self.depth), self.dtype)
        return {"layers": list(super().init(seed)["params"].values()), "gains": gains}

    def inputs(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.stack([jnp.cos(pi * x), jnp.sin(pi * x), t], axis=-1)

    def field(self, params: Any) -> Field:
        *hidden, last = params["layers"]

        def u(x: jax.Array, t: jax.Array) -> jax.Array:
            values = self.inputs(x, t)
            for gain, layer in zip(params["gains"], hidden, strict=True):
                values = jnp.tanh(gain * (values @ layer["kernel"] + layer["bias"]))
            return (values @ last["kernel"] + last["bias"])[..., 0]

        return u


def poisson() -> Equation:
    """-Δu = f on the unit square, whose solution is sin πx sin πy."""

    def exact(x: Any, y: Any, xp: Any) -> Any:
        return xp.sin(pi * x) * xp.sin(pi * y)

    def residuals(u: Field, x: jax.Array, y: jax.Array) -> list[jax.Array]:
        return [d_x(d_x(u))(x, y) + d_t(d_t(u))(x, y) + 2 * pi**2 * exact(x, y, jnp)]

    return equations.steady(((0, 1), (0, 1)), residuals, exact)


def _evolution(rate: Callable[..., jax.Array], start: Any, solution: Field) -> Equation:
    """u_t = rate(u, x, t), for a periodic field."""
    return Equation(
        ((-1, 1), (0, 1)),
        lambda u, x, t: [_INSIDE_WEIGHT**0.5 * (d_t(u)(x, t) - rate(u, x, t))],
        lambda u, x, t: [u(x, 0 * x) - start(x)],
        solution,
    )


def burgers() -> Equation:
    """u_t + u u_x = 0.01 u_xx, from -sin πx."""
    return _evolution(
        lambda u, x, t: _VISCOSITY * d_x(d_x(u))(x, t) - u(x, t) * d_x(u)(x, t),
        lambda x: -jnp.sin(pi * x),
        functools.partial(solutions.burgers, viscosity=_VISCOSITY),
    )


def allen_cahn() -> Equation:
    """u_t = 0.0001 u_xx + 5(u - u³), from x² cos πx."""

    def rate(u: Field, x: jax.Array, t: jax.Array) -> jax.Array:
        return solutions.SHARP_DIFFUSION * d_x(d_x(u))(x, t) + 5 * (u(x, t) - u(x, t) ** 3)

    return _evolution(rate, lambda x: x**2 * jnp.cos(pi * x), solutions.sharp_allen_cahn)


def korteweg_de_vries() -> Equation:
    """u_t + u u_x + 0.022² u_xxx = 0, from cos πx."""
    return _evolution(
        lambda u, x, t: -u(x, t) * d_x(u)(x, t) - solutions.DISPERSION * d_x(d_x(d_x(u)))(x, t),
        lambda x: jnp.cos(pi * x),
        solutions.korteweg_de_vries,
    )


NETWORKS: dict[str, Network] = {
    "poisson": FewEdges(poisson(), 16, 2048, dtype=np.float64, sparseness=32),
    "periodic-burgers": OnCircle(burgers(), 14, 8192, depth=4),
    "sharp-allen-cahn": OnCircle(allen_cahn(), 14, 8192, depth=4),
    "kdv": OnCircle(korteweg_de_vries(), 14, 8192, depth=4, dtype=np.float64),
}
