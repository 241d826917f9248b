"""Notices momentum after the optimizer in a chain, such as `optax.ema`. Two in series oscillate.

The next parameters show how much of an update was made. A schedule, clipping or a projection
makes between none and all of it. Only momentum carries the parameters further, or the other way.
"""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms

MARGIN = 0.1  # of the update
DECAY = 2e-3  # of the parameters: what weight decay after the optimizer may add to that
EXACT = 1e-3  # of the update


def is_carried(
    was: jax.Array, origin: Origin, along: Vector, before: jax.Array, asked: jax.Array
) -> jax.Array:
    """True from an update that was carried on, until one is made exactly.

    `along` is about as long as an update. `before` is the last parameters dotted with it, or 0
    if that is not known, and `asked` is the last update dotted with it.
    """
    made, usual = norms.dot(origin.params, along) - before, norms.dot(along, along)
    doubt = jnp.max(jnp.array([DECAY, *origin.epsilons], made.dtype))
    doubt = MARGIN * usual + doubt * norms.overlap(origin.params, along)
    outside = jnp.abs(made - asked / 2) > jnp.abs(asked) / 2 + doubt
    exact = jnp.abs(made - asked) < EXACT * usual
    return jnp.where(before != 0, outside | (was & ~exact), was)
