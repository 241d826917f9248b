"""The models of NIST's nonlinear regression problems, as functions of the parameters and x."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Model = Callable[[Array, Array], Array]


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _two_peaks(b: Array, x: Array) -> Array:
    peaks = (b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return sum(peaks, b[0] * jnp.exp(-b[1] * x))


def _three_decays(b: Array, x: Array) -> Array:
    return jnp.sum(b[::2, None] * jnp.exp(-b[1::2, None] * x[None]), axis=0)


def _rational(b: Array, x: Array) -> Array:
    above, below = jnp.split(b, [len(b) // 2 + 1])
    return jnp.polyval(above[::-1], x) / (1 + x * jnp.polyval(below[::-1], x))


def _three_cycles(b: Array, x: Array) -> Array:
    def cycle(period: jax.typing.ArrayLike, i: int) -> Array:
        phase = 2 * jnp.pi * x / period
        return b[i] * jnp.cos(phase) + b[i + 1] * jnp.sin(phase)

    return b[0] + cycle(12, 1) + cycle(b[3], 4) + cycle(b[6], 7)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _two_peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _three_decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    # It has two predictors, and models log y.
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
}
