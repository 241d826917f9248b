"""How long a step can be, and how many stages a step needs.

On a quadratic with curvature λ, a step of length α multiplies the error by
`polynomial(-αλ, ...)`. It is stable if αλ, the stiffness, is at most `limit(...)`.

Plain numbers and NumPy arrays are handled in float64. JAX arrays, traced or not,
are handled by JAX in their own precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._engine.lanczos import top_eigenvalue
from srkcd_optax._stages import coefficients, trees
from srkcd_optax._stages.loops import is_traced
from srkcd_optax._stages.stepper import Recurrence, chebyshev_step

__all__ = [
    "RKCDSettings",
    "limit",
    "min_stages",
    "polynomial",
    "rkcd_settings",
    "stage_schedule",
    "top_eigenvalue",
]


def _known_entries(value: Any) -> Any:
    return () if is_traced(value) else np.ravel(value).tolist()


def _as_floats(first: Any, damping: Any) -> tuple[Any, Any]:
    """Checks the damping, and gives both arguments one floating-point type."""
    for entry in _known_entries(damping):
        hyper.check_non_negative("damping", entry)
    xp = coefficients.namespace(first, damping)
    arrays = [value for value in (first, damping) if isinstance(value, jax.Array)]
    dtype = trees.scalar_dtype(arrays) if arrays else np.float64
    return xp.asarray(first, dtype), xp.asarray(damping, dtype)


def _unwrap(result: Any) -> Any:
    return result if isinstance(result, jax.Array) or np.ndim(result) else result.item()


def limit(stages: Any, damping: Any = 0.01) -> Any:
    """The largest stable stiffness, b = 2 ω0 / ω1. It is 2 s² without damping.

    Examples:
      >>> round(limit(5), 4)
      49.6826
    """
    for entry in _known_entries(stages):
        hyper.check_stages(entry)
    return _unwrap(coefficients.stability_limit(*_as_floats(stages, damping)))


def min_stages(stiffness: Any, damping: Any = 0.01) -> Any:
    """The fewest stages whose `limit` is at least `stiffness`, which is αλ.

    A stiffness beyond the limit of 10,000 stages is an error. If it is traced, the
    result is 10,000.

    Examples:
      >>> min_stages(2.0), min_stages(49.0), min_stages(50.0)
      (1, 5, 6)
    """
    stiffness, damping = _as_floats(stiffness, damping)
    stages = coefficients.fewest_stages(stiffness, damping, hyper.MAX_STAGES)
    if not is_traced(stages):
        reached = (stiffness >= 0) & (stiffness <= coefficients.stability_limit(stages, damping))
        if not is_traced(reached) and not reached.all():
            raise ValueError(
                "stiffness, the learning rate times the curvature, must lie between 0 and the "
                f"limit of {hyper.MAX_STAGES} stages, but is {stiffness}. Check its sign, or "
                "lower the learning rate."
            )
    return _unwrap(stages.astype(np.int32))


def polynomial(z: Any, stages: Any, damping: Any = 0.01) -> Any:
    """The stability function R(z) = T_s(ω0 + ω1 z) / T_s(ω0).

    `z` is real or complex and has any shape. `stages` and `damping` are scalars.

    Examples:
      >>> round(polynomial(-0.5, stages=1), 12)
      0.5
      >>> round(polynomial(-limit(5), stages=5), 9)
      -1.0
    """
    hyper.check_stages(stages)
    hyper.check_non_negative("damping", damping)
    if coefficients.namespace(z, stages, damping) is jnp:
        # A step on w' = z w has derivatives everywhere; the closed form has not.
        z = jnp.asarray(z, trees.working_dtype(z) if trees.is_trainable(z) else float)
        dtype = trees.scalar_dtype(z)
        count, epsilon = hyper.stages_at(stages, None), jnp.asarray(damping, dtype)
        recurrence = Recurrence(lambda w: -z * w, jnp.ones((), dtype), count, epsilon)
        return 1 + chebyshev_step(recurrence, jnp.ones_like(z), -z)
    s, damping = float(stages), float(damping)
    theta, _ = coefficients.angle(s, damping)
    offset = damping / s**2 + coefficients.omega1(s, damping) * np.asarray(z, np.complex128)
    phi = 2 * np.arcsinh(np.sqrt(offset / 2))  # cosh φ = 1 + offset
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(s * (phi - theta)) * (
            (1 + np.exp(-2 * s * phi)) / (1 + np.exp(-2 * s * theta))
        )
    return _unwrap(ratio if np.iscomplexobj(z) else ratio.real)


class RKCDSettings(NamedTuple):
    """Arguments for `srkcd`, and the factor by which a step shrinks the error."""

    learning_rate: Any
    stages: Any
    damping: Any
    contraction: Any


def rkcd_settings(min_curvature: Any, max_curvature: Any, damping: Any = 1.17) -> RKCDSettings:
    """The settings of deterministic RKCD for curvature between known bounds l and L.

    They are s = ceil(sqrt((L/l - 1) ε/2)) and α = (ω0 - 1) / (ω1 l). On a quadratic,
    every component of the error then shrinks by 1 / T_s(ω0) a step, or more.

    If an argument is traced, the results are arrays. Bounds that would otherwise be
    refused then give one stage and a learning rate of NaN.

    Examples:
      >>> settings = rkcd_settings(1.0, 1000.0)
      >>> settings.stages, round(settings.contraction, 2)
      (25, 0.41)

    References:
      A. Eftekhari, B. Vandereycken, G. Vilmart and K. C. Zygalakis, BIT Numerical
      Mathematics, 2021.
    """
    hyper.check_positive("min_curvature", min_curvature)
    hyper.check_positive("max_curvature", max_curvature)
    hyper.check_positive("damping", damping)
    given = min_curvature, max_curvature, damping
    traced = any(map(is_traced, given))
    xp, dtype = (
        (jnp, trees.scalar_dtype([x for x in given if is_traced(x)])) if traced else (np, float)
    )
    low, high, damping = (xp.asarray(x, dtype) for x in given)
    if not traced and high < low:
        raise ValueError(f"max_curvature ({high}) is below min_curvature ({low}). Swap them.")
    stages = xp.maximum(xp.ceil(xp.sqrt((high / low - 1) * damping / 2)), 1)
    if not traced and stages > hyper.MAX_STAGES:
        raise ValueError(
            f"A condition number of {high / low:.3g} needs {stages:.0f} stages, but the limit is "
            f"{hyper.MAX_STAGES}. Precondition the problem, or raise min_curvature."
        )
    valid = (low > 0) & (high >= low) & (damping > 0) & (stages <= hyper.MAX_STAGES)
    stages = xp.where(valid, stages, 1)
    learning_rate = damping / stages**2 / (coefficients.omega1(stages, damping) * low)
    decay = xp.exp(-stages * coefficients.angle(stages, damping)[0])
    rate, contraction = (
        xp.where(valid, x, xp.nan) for x in (learning_rate, 2 * decay / (1 + decay**2))
    )
    return RKCDSettings(*map(_unwrap, (rate, stages.astype(np.int32), damping, contraction)))


def stage_schedule(
    learning_rate: hyper.ScalarOrSchedule, curvature: float, damping: float = 0.01
) -> Callable[[Any], jax.Array]:
    """The paper's hybrid: at each step, the fewest stages that are stable.

    As the learning rate decays, so do the stages, until the method is SGD.

    Args:
      learning_rate: the schedule that the optimizer gets.
      curvature: a bound on the top Hessian eigenvalue of every batch. Include any
        safety margin in it.
      damping: the optimizer's damping.

    Examples:
      >>> import optax, srkcd_optax as so
      >>> rate = optax.exponential_decay(1.0, 100, 0.1)
      >>> stages = stage_schedule(rate, curvature=100.0)
      >>> [int(stages(step)) for step in (0, 100, 200)]
      [8, 3, 1]
      >>> tx = so.srkcd(rate, stages)
    """
    hyper.check_learning_rate(learning_rate)
    hyper.check_non_negative("curvature", curvature)
    hyper.check_non_negative("damping", damping)

    def schedule(count: Any) -> jax.Array:
        dtype = jnp.result_type(float)
        rate = hyper.non_negative_at("learning_rate", learning_rate, count, dtype)
        # A rate that is NaN spoils the step anyway, so spend one stage on it.
        return min_stages(jnp.nan_to_num(rate) * jnp.asarray(curvature, dtype), damping)

    return schedule
