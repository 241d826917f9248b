"""Notices batch noise, and sets the short steps that it calls for."""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import curvature as curvatures
from srkcd_optax._stages import trees

_THRESHOLD = 0.2
_DECAY_STEPS = 300
_MIN_COSINE = 0.9
_MOMENTUM_GAIN = 9.0  # what a step adds through the momentum, over all later steps


def update_level(
    level: jax.Array, slope: jax.Array, expected_slope: jax.Array, start_slope: jax.Array
) -> jax.Array:
    """Compares two batches' slopes along the last step, at the point where it ended.

    The difference, as a share of the slope that the step began with, is 0 for a
    full batch and near 1 for a step that only fitted its own batch. A
    `start_slope` of 0 means that there is nothing to compare.
    """
    share = jnp.minimum(trees.ratio(jnp.abs(slope - expected_slope), jnp.abs(start_slope)), 1)
    return jnp.where(start_slope == 0, level, curvatures.envelope(level, share))


def is_noisy(level: jax.Array) -> jax.Array:
    return level > _THRESHOLD


def age(noisy_steps: jax.Array) -> jax.Array:
    """Starts at 1, and in the long run grows in proportion to the steps."""
    return 1 + noisy_steps / _DECAY_STEPS


def stiffness(noisy_steps: jax.Array) -> jax.Array:
    """Step size times curvature. It falls like 1/sqrt(t), which needs no horizon."""
    return jax.lax.rsqrt(age(noisy_steps))


def is_fresh(incoming: Vector, gradient: Vector) -> jax.Array:
    """Whether the incoming update follows this batch's gradient.

    If not, the chain may have added momentum already, and two in series oscillate.
    """
    lengths = trees.norm(incoming) * trees.norm(gradient)
    return trees.dot(incoming, gradient) >= _MIN_COSINE * lengths


def next_momentum(momentum: Vector, step: Vector, noisy_steps: jax.Array) -> Vector:
    """Spreads a multiple of each step over a window that grows with time.

    Stiff directions see only the short step, and flat ones the multiple, while the
    growing window averages the noise out, as in schedule-free methods.
    """
    rate = 3 / (noisy_steps + 14)
    kept = trees.scale((1 - rate) * (1 - rate / 3), momentum)
    return trees.add_scaled(kept, jnp.minimum(_MOMENTUM_GAIN * rate, 1), step)
