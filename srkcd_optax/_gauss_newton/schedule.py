"""How the radius follows the stages' success, and how much of the residuals an update aims at."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._engine.counters import saturating_add
from srkcd_optax._stages import trees

FIRST_RADIUS = 1.0
UP, DOWN = 2.0, 0.7  # factors on the shift when no stage helps, and when the last one does
LONGEST_STREAK = 10  # that counts
WIDE_SHARE = 0.5  # with fewer residuals than parameters
TAIL, END = 0.3, 0.1


class Trust(NamedTuple):
    """Fields of the state."""

    radius: jax.Array
    streak: jax.Array


def shift(trust: Trust, misfit: jax.Array) -> jax.Array:
    """λ, from `misfit` = √(L / n). A plain stage then moves at most half the radius."""
    return (misfit / trust.radius) ** 2


@functools.partial(jax.jit, static_argnames="power")
def advance(
    trust: Trust,
    misfit: jax.Array,
    used_shift: jax.Array,
    useful: jax.Array,
    most: jax.Array,
    power: float,
) -> Trust:
    """The best point came after `useful` of `most` stages."""
    dtype, full = misfit.dtype, useful == most
    streak = jnp.where(full, trust.streak, 0)
    success = (useful.astype(dtype) / most.astype(dtype)) ** power
    factor = UP * (DOWN / UP) ** success * DOWN ** jnp.minimum(streak, LONGEST_STREAK).astype(dtype)
    radius = misfit / jnp.sqrt(used_shift) / jnp.sqrt(factor)
    return Trust(jnp.maximum(radius, trees.epsilon(dtype) ** 2), saturating_add(streak, full))


@functools.partial(jax.jit, static_argnames="is_wide")
def share(trust: Trust, count: jax.Array, total_steps: jax.Array, is_wide: bool) -> jax.Array:
    """γ: the part of each residual that an update sets out to remove."""
    left = (1 - count.astype(total_steps.dtype) / total_steps) / TAIL
    early = jnp.where(is_wide & (trust.streak <= 0), WIDE_SHARE, 1)
    return END + (early - END) * jnp.clip(left, 0, 1)
