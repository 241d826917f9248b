"""How the shift goes from one update to the next, and what noisy batches change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton.search import MIDDLE, Orders
from srkcd_optax._stages import trees

TAIL = 0.3  # the part of the run that collects the loss
WARINESS = 16  # the helpful moves after which a harmful one is forgotten
CLEARLY = 4.0  # times the rounding of the loss, by which a move may raise it on fixed data
NOISY_AIM = 0.5
WIDEST = 100.0  # the trust radius on noisy batches, until the tail


class Plan(NamedTuple):
    """For one update. A level is the square root of a shift.

    Attributes:
      is_noisy: whether a recent move raised the next batch's loss.
      late: from 0 before the tail to 1 at its end.
      total_steps: of the run.
    """

    is_noisy: jax.Array
    late: jax.Array
    total_steps: jax.Array

    @property
    def aim(self) -> jax.Array:
        """γ, the part of each residual that the update sets out to remove."""
        return jnp.where(self.is_noisy, NOISY_AIM, 1).astype(self.late.dtype)

    def orders(self, level: jax.Array, floor: jax.Array, max_stages: jax.Array) -> Orders:
        """A shift that followed each noisy batch would weigh the batches, and bias the fit."""
        below = jnp.minimum(jnp.log2(jax.lax.stop_gradient(level / floor)), MIDDLE)
        deepest, collects = MIDDLE + jnp.where(self.is_noisy, 0, below), self.late > 0
        return Orders(deepest, collects, collects | self.is_noisy, max_stages)

    def next_level(
        self, level: jax.Array, depth: jax.Array, deepest: jax.Array, misfit: jax.Array
    ) -> jax.Array:
        """From the `depth` that the search found. `misfit` is √(L / n)."""
        found = level * jnp.where(depth == deepest, 0.5, 2 ** (MIDDLE - depth))
        radius = WIDEST ** (1 - self.late) * self.total_steps**-self.late
        return jnp.maximum(found, jnp.where(self.is_noisy, misfit / radius, 0))


def plan(count: jax.Array, total_steps: jax.Array, wariness: jax.Array) -> Plan:
    left = 1 - trees.ratio(count.astype(total_steps.dtype), total_steps, 1)
    return Plan(wariness > 0, jnp.clip(1 - left / TAIL, 0, 1), total_steps)


def advance_wariness(wariness: jax.Array, rise: jax.Array, rounding: jax.Array) -> jax.Array:
    """`rise` is what the last move did to this batch's loss. On fixed data it is never positive."""
    calmer = jnp.maximum(wariness - jnp.int32(rise < -CLEARLY * rounding), 0)
    return jnp.where(rise > CLEARLY * rounding, WARINESS, calmer)
