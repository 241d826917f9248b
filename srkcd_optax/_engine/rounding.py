"""Measures the rounding error in the gradient.

The dtype does not tell it: GPUs round float32 matrix operands to 10 bits and TPUs to 7,
and an ODE solver has its tolerance. Gradients at four evenly spaced points do. Their
third difference removes the smooth part, and leaves √20 times the error.

The result is kept as a resolution: the move that would change the gradient by three
times that error at the top curvature. No check trusts a shorter move.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import directions, trees

GRADIENTS = 3
_PLACES = (2.0, -1.0, 1.0)  # beside 0
_WEIGHTS = (1.0, -1.0, -3.0)  # of the gradients' changes from there
MARGIN = 3.0
INTERVAL = 32  # updates
FINEST = 16  # spacing, in units of the parameters' last place
COARSEST = 2.0**-7  # spacing, relative to the parameters: that of bfloat16


def is_due(count: jax.Array) -> jax.Array:
    return count % INTERVAL == 0


def least_resolution(objective: PreconditionedObjective) -> jax.Array:
    """What rounding the parameters themselves hides along the gradient."""
    hidden = 2 * norms.length(trees.multiply(objective.spacing(), objective.downhill()))
    # The floor keeps an eigenvector of this length, and the length's square, in range.
    return jnp.maximum(hidden, 1e3 * jnp.finfo(hidden.dtype).tiny ** 0.5)


def place(
    objective: PreconditionedObjective, resolution: jax.Array, left: jax.Array, seed: jax.Array
) -> Vector:
    """The x of the next point, with `left` of them to go.

    Too fine a spacing changes few roundings and misses part of the error. Too coarse a
    one takes the loss's own wiggles for error. So the spacing is the last resolution:
    from there an error that is real grows to its full size, and a wiggle dies away.
    """
    params = stop_gradient(objective.origin.params)
    signs = directions.signs_like(seed, params)
    wanted = objective.preconditioner.to_move(trees.scale(resolution, signs))

    def limited(move: jax.Array, w: jax.Array, sign: jax.Array, epsilon: float) -> jax.Array:
        coarsest = jnp.abs(trees.scale(jnp.maximum(COARSEST, 2 * epsilon), w))
        finest = jnp.abs(trees.scale(FINEST * epsilon, w))
        return sign * jnp.minimum(jnp.maximum(jnp.abs(move), finest), coarsest).astype(w.dtype)

    spacing = jax.tree.map(limited, wanted, params, signs, objective.origin.epsilons)
    factor = jnp.asarray(_PLACES, resolution.dtype)[left - 1]
    return objective.preconditioner.from_move(trees.scale(factor, spacing))


def accumulate(difference: Vector, change: Vector, left: jax.Array) -> Vector:
    """Adds a point's change of gradient to the third difference."""
    so_far = trees.select(left == GRADIENTS, trees.zeros_like(difference), difference)
    weight = jnp.asarray(_WEIGHTS, trees.scalar_dtype(change))[left - 1]
    return stop_gradient(trees.add_scaled(so_far, weight, change))


def resolution(
    before: jax.Array, objective: PreconditionedObjective, difference: Vector, curvature: jax.Array
) -> jax.Array:
    """The resolution that a finished third difference shows."""
    measured = trees.ratio(MARGIN / 20**0.5 * norms.length(difference), curvature, jnp.nan)
    found = jnp.maximum(measured, least_resolution(objective))
    return jnp.where(jnp.isfinite(measured), found, before)
