"""Partial differential equations on rectangles, with their conditions and solutions.

A field maps two arrays of coordinates to its values there, so that the same code checks
a network and a closed form. Time, where there is one, is the second coordinate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi

from experiments.pinns import solutions

Field = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """A problem whose loss is the unweighted sum of mean squares of its terms.

    Attributes:
      box: the range of each coordinate.
      residuals: the terms inside, from the field and the points' coordinates.
      conditions: the terms on the edges, from the field and a place along each coordinate.
      solution: a field of NumPy arrays.
      outputs: the field's components. If there are several, they are its last axis.
      second: the name of the second coordinate.
    """

    box: tuple[tuple[float, float], tuple[float, float]]
    residuals: Callable[[Field, jax.Array, jax.Array], list[jax.Array]]
    conditions: Callable[[Field, jax.Array, jax.Array], list[jax.Array]]
    solution: Field
    outputs: int = 1
    second: str = "t"


def d_x(u: Field) -> Field:
    return lambda x, t: jax.jvp(lambda x: u(x, t), (x,), (jnp.ones_like(x),))[1]


def d_t(u: Field) -> Field:
    return lambda x, t: jax.jvp(lambda t: u(x, t), (t,), (jnp.ones_like(t),))[1]


def _ends(u: Field, t: jax.Array, left: float, right: float) -> jax.Array:
    """The field at both ends, as two rows."""
    x = jnp.repeat(jnp.array([left, right], t.dtype), len(t))
    return u(x, jnp.tile(t, 2)).reshape(2, -1)


def _periodic(start: Callable[[jax.Array], jax.Array]) -> Any:
    return lambda u, x, t: [u(x, 0 * x) - start(x), jnp.diff(_ends(u, t, 0, 2 * pi), axis=0)]


def _held(start: Callable[[jax.Array], jax.Array], level: float) -> Any:
    return lambda u, x, t: [u(x, 0 * x) - start(x), _ends(u, t, -1, 1) - level]


def steady(box: Any, residuals: Any, exact: Callable[..., Any], outputs: int = 1) -> Equation:
    """A problem in space alone, with the solution's values on all four edges."""

    def conditions(u: Field, x: jax.Array, y: jax.Array) -> list[jax.Array]:
        xs = jnp.concatenate([x, x, *(jnp.full_like(y, end) for end in box[0])])
        ys = jnp.concatenate([*(jnp.full_like(x, end) for end in box[1]), y, y])
        return [u(xs, ys) - exact(xs, ys, jnp)]

    return Equation(box, residuals, conditions, lambda x, y: exact(x, y, np), outputs, "y")


def convection() -> Equation:
    """u_t + 40 u_x = 0, periodic, from sin x."""
    return Equation(
        ((0, 2 * pi), (0, 1)),
        lambda u, x, t: [d_t(u)(x, t) + 40 * d_x(u)(x, t)],
        _periodic(jnp.sin),
        lambda x, t: np.sin(x - 40 * t),
    )


def reaction() -> Equation:
    """u_t = 5u(1 - u), periodic, from a Gaussian bump."""

    def bump(x: Any, xp: Any = jnp) -> Any:
        return xp.exp(-((x - pi) ** 2) / (2 * (pi / 4) ** 2))

    return Equation(
        ((0, 2 * pi), (0, 1)),
        lambda u, x, t: [d_t(u)(x, t) - 5 * u(x, t) * (1 - u(x, t))],
        _periodic(bump),
        lambda x, t: 1 / (1 + (1 / bump(x, np) - 1) * np.exp(-5 * t)),
    )


def wave() -> Equation:
    """u_tt = 4 u_xx with zero ends, from sin πx + ½ sin 5πx at rest."""

    def exact(x: Any, t: Any, xp: Any = np) -> Any:
        return xp.sin(pi * x) * xp.cos(2 * pi * t) + xp.sin(5 * pi * x) * xp.cos(10 * pi * t) / 2

    return Equation(
        ((0, 1), (0, 1)),
        lambda u, x, t: [d_t(d_t(u))(x, t) - 4 * d_x(d_x(u))(x, t)],
        lambda u, x, t: [u(x, 0 * x) - exact(x, 0, jnp), d_t(u)(x, 0 * x), _ends(u, t, 0, 1)],
        exact,
    )


def burgers() -> Equation:
    """u_t + u u_x = (0.01/π) u_xx with zero ends, from -sin πx."""

    def residuals(u: Field, x: jax.Array, t: jax.Array) -> list[jax.Array]:
        diffusion = solutions.BURGERS_VISCOSITY * d_x(d_x(u))(x, t)
        return [d_t(u)(x, t) + u(x, t) * d_x(u)(x, t) - diffusion]

    conditions = _held(lambda x: -jnp.sin(pi * x), 0)
    return Equation(((-1, 1), (0, 1)), residuals, conditions, solutions.burgers)


def allen_cahn() -> Equation:
    """u_t = 0.001 u_xx + 5(u - u³) with both ends at -1, from x² cos πx."""

    def residuals(u: Field, x: jax.Array, t: jax.Array) -> list[jax.Array]:
        diffusion = solutions.ALLEN_CAHN_DIFFUSION * d_x(d_x(u))(x, t)
        return [d_t(u)(x, t) - diffusion - 5 * (u(x, t) - u(x, t) ** 3)]

    conditions = _held(lambda x: x**2 * jnp.cos(pi * x), -1)
    return Equation(((-1, 1), (0, 1)), residuals, conditions, solutions.allen_cahn)


def helmholtz() -> Equation:
    """Δu + u = f, whose solution is sin πx sin 4πy."""

    def exact(x: Any, y: Any, xp: Any) -> Any:
        return xp.sin(pi * x) * xp.sin(4 * pi * y)

    def residuals(u: Field, x: jax.Array, y: jax.Array) -> list[jax.Array]:
        source = (1 - 17 * pi**2) * exact(x, y, jnp)
        return [d_x(d_x(u))(x, y) + d_t(d_t(u))(x, y) + u(x, y) - source]

    return steady(((-1, 1), (-1, 1)), residuals, exact)


def kovasznay() -> Equation:
    """Steady Navier-Stokes flow behind a grid at Reynolds number 40: two velocities, pressure."""
    reynolds = 40
    decay = reynolds / 2 - (reynolds**2 / 4 + 4 * pi**2) ** 0.5

    def exact(x: Any, y: Any, xp: Any) -> Any:
        wake, phase = xp.exp(decay * x), 2 * pi * y
        across = decay / (2 * pi) * wake * xp.sin(phase)
        return xp.stack([1 - wake * xp.cos(phase), across, (1 - wake**2) / 2], axis=-1)

    def residuals(u: Field, x: jax.Array, y: jax.Array) -> list[jax.Array]:
        flow, by_x, by_y = u(x, y), d_x(u)(x, y), d_t(u)(x, y)
        viscous = (d_x(d_x(u))(x, y) + d_t(d_t(u))(x, y)) / reynolds
        force = flow[:, :1] * by_x + flow[:, 1:2] * by_y - viscous
        return [force[:, 0] + by_x[:, 2], force[:, 1] + by_y[:, 2], by_x[:, 0] + by_y[:, 1]]

    return steady(((-0.5, 1), (-0.5, 1.5)), residuals, exact, outputs=3)


EQUATIONS = {
    build.__name__.replace("_", "-"): build()
    for build in (convection, reaction, wave, burgers, helmholtz, allen_cahn, kovasznay)
}
