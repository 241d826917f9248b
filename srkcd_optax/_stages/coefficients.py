"""Coefficients of the first-order Runge-Kutta-Chebyshev method.

With s stages and damping ε, the paper starts from ω0 = 1 + ε/s². That sum
loses the damping in float32 from a few hundred stages on, so everything here
works from δ = ε/s² and θ = arccosh(1 + δ), for which T_j(ω0) = cosh(jθ).

The functions compute in NumPy's float64 when given plain numbers, and in the
arguments' own type when given JAX arrays, which may be traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# θ has no derivative at ε = 0, so below this damping a power series in δ takes
# over. Its first neglected term is under float64's rounding error.
_SERIES_BELOW = 1e-3
_SERIES_TERMS = 5


class StageCoefficients(NamedTuple):
    """What one stage does to the increment."""

    momentum: Any  # -ν_j in the paper; 0 in the first stage
    weight: Any  # μ_j


def namespace(*values: Any) -> Any:
    """Returns `jax.numpy` if any value is a JAX array, and `numpy` otherwise."""
    return jnp if any(isinstance(v, jax.Array) for v in values) else np


def angle(stages: Any, damping: Any) -> tuple[Any, Any]:
    """Returns θ and sinh θ."""
    xp = namespace(stages, damping)
    delta = damping / stages**2
    sinh = xp.sqrt(delta) * xp.sqrt(2 + delta)
    return xp.log1p(delta + sinh), sinh


def _slope(degree: Any, stages: Any, damping: Any) -> Any:
    """Returns T_j'(ω0) / (j T_j(ω0)) = tanh(jθ) / sinh θ for j = `degree`."""
    xp = namespace(degree, stages, damping)
    small = damping < _SERIES_BELOW
    # Each branch gets an argument that is harmless to it, or the branch not
    # taken would still put NaN into derivatives.
    theta, sinh = angle(stages, xp.where(small, 1.0, damping))
    delta = xp.where(small, damping, 0.0) / stages**2

    term, value, derivative = 1.0, 1 + degree**2 * delta, 1.0
    for k in range(2, _SERIES_TERMS + 1):
        term = term * delta * (degree**2 - (k - 1) ** 2) / (k * (2 * k - 1))
        value = value + degree**2 * delta * term
        derivative = derivative + k * term
    return xp.where(small, degree * derivative / value, xp.tanh(degree * theta) / sinh)


def omega1(stages: Any, damping: Any) -> Any:
    """Returns ω1 = T_s(ω0) / T_s'(ω0)."""
    return 1 / (stages * _slope(stages, stages, damping))


def stability_limit(stages: Any, damping: Any) -> Any:
    """Returns b = 2 ω0 / ω1."""
    return (1 + damping / stages**2) / omega1(stages, damping) * 2


def fewest_stages(stiffness: Any, damping: Any, at_most: Any) -> Any:
    """Returns the least s with b(s) >= `stiffness`, capped at `at_most` <= 10,000, as a float."""
    on_device = namespace(stiffness, damping, at_most) is jnp
    return (_compiled_search if on_device else _search)(stiffness, damping, at_most)


def _search(stiffness: Any, damping: Any, at_most: Any) -> Any:
    """Counts the s that are too few, by hundreds and then by ones. It needs no loop."""
    xp = namespace(stiffness, damping, at_most)
    stiffness, damping = (x[..., None] for x in xp.broadcast_arrays(stiffness, damping))
    digits = xp.broadcast_to(xp.arange(1, 100, dtype=stiffness.dtype), (*stiffness.shape[:-1], 99))
    too_few = xp.zeros_like(stiffness)
    for stride in (100, 1):
        enough = stability_limit(too_few + stride * digits, damping) >= stiffness
        too_few += stride * xp.sum(~enough, axis=-1, keepdims=True, dtype=stiffness.dtype)
    return xp.minimum(too_few[..., 0] + 1, at_most)


@jax.jit
def _compiled_search(*arguments: Any) -> Any:
    return _search(*jax.lax.stop_gradient(arguments))


def stage_coefficients(stage: Any, stages: Any, damping: Any) -> StageCoefficients:
    """Returns the coefficients of stage j = `stage`, from 1. All three are floats."""
    xp = namespace(stage, stages, damping)
    delta = damping / stages**2

    def growth(degree: Any) -> Any:
        """T_j / T_{j-1} - 1, free of cancellation and of overflow."""
        return delta + delta * ((2 + delta) * _slope(degree - 1, stages, damping))

    first = stage == 1
    now, before = growth(stage), growth(xp.maximum(stage - 1, 1))
    # The momentum is within rounding of 1 for many stages: form its distance
    # from 1, so that it is rounded only once.
    friction = now / (1 + now) + before / (1 + before) / (1 + now)
    weight = omega1(stages, damping) / (1 + now)
    return StageCoefficients(
        momentum=xp.where(first, 0.0, 1 - friction),
        weight=xp.where(first, weight, 2 * weight),
    )
