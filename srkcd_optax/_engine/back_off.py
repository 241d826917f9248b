"""The back-off factor: how long the next step may be, given how the last ones went."""

from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._engine.loop import Outcome
from srkcd_optax._stages import trees

_LEAST = 1e-12


def start(params: Any) -> jax.Array:
    return jnp.ones((), trees.scalar_dtype(params))


def advance(
    factor: jax.Array, outcome: Outcome, growth: jax.Array | float, most: jax.Array | float
) -> jax.Array:
    """Follows a step that had to be shortened, and grows after one that did not."""
    change = jnp.where(outcome.rejected, outcome.share, growth)
    return jnp.clip(change * jnp.minimum(factor, most), _LEAST, most)
