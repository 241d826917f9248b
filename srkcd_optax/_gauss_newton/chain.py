"""Turns what a chain has added to the gradient, μ w + e, into one more residual for each entry.

Weight decay has the curvature μ. Nothing tells the curvature that belongs to e, so it gets that
with which it moves the parameters by a radius, and the next update shows if that was too far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.chain_correction import SLIGHT
from srkcd_optax._gauss_newton.incoming import Added
from srkcd_optax._stages import trees

STEADY = 0.5  # the net share of the update that points with the last move, or against it
USUAL, FURTHEST = 0.1, 1.0  # radii
GROW, SHRINK = 1.2, 0.5


class Guess(NamedTuple):
    """Whether e is large enough to steer the radius, and the radius for e in this update."""

    steers: jax.Array
    radius: jax.Array


def review(
    added: Added,
    update: jax.Array,
    sizes: jax.Array,
    signs: jax.Array,
    radius: jax.Array,
    had_rest: jax.Array,
) -> Guess:
    """`signs` are those of the last move. Only a steady push lifts the radius above `USUAL`."""
    slopes, radius = jax.lax.stop_gradient((sizes * update, radius))
    steers = trees.norm(sizes * added.rest) > SLIGHT * trees.norm(slopes)
    back = trees.ratio(jnp.sum(slopes * signs), jnp.sum(jnp.abs(slopes)))
    grown = jnp.minimum(GROW * radius, jnp.where(back < -STEADY, FURTHEST, USUAL))
    steered = jnp.where(back > STEADY, SHRINK * radius, grown)
    return Guess(steers, jnp.where(steers & had_rest, steered, jnp.minimum(radius, USUAL)))


def rows(
    added: Added, params: jax.Array, sizes: jax.Array, radius: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Their Jacobian's diagonal in the sizes' units, and their values."""
    pushed = added.rest != 0
    push = trees.norm(sizes * added.rest) / jnp.sqrt(
        jnp.maximum(jnp.sum(pushed), 1).astype(sizes.dtype)
    )
    guessed = jnp.where(pushed, push / radius, 0)
    slopes = jnp.hypot(jnp.sqrt(added.decay / 2) * sizes, jnp.sqrt(guessed / 2))
    return slopes, trees.ratio(sizes * (added.decay * params + added.rest), 2 * slopes)
