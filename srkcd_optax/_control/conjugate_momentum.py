"""Momentum between noise-free steps, with weights fitted to the loss.

A Chebyshev step removes the error along high curvature and leaves the rest. Its
end gradient gives the curvature along it, which is enough to minimise a quadratic
model over the plane of this step and the last one. On a quadratic, that is the
conjugate gradient method with the Chebyshev step as its preconditioner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control.checked_step import CheckedStep
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

_CONCAVE_STRETCH = 10.0
_MIN_INDEPENDENCE = 1e-4  # below this, the two directions are one


class Extended(NamedTuple):
    displacement: Vector
    gradient: Vector  # at its end
    reach: jax.Array  # how far the next extension may go


def extend(
    landscape: Landscape,
    step: CheckedStep,
    previous: Vector,
    previous_bend: jax.Array,
    reach: jax.Array,
) -> Extended:
    """Extends a step towards the model's minimum, for one gradient.

    `previous_bend` is how much <gradient, previous> rose along the previous step;
    0 restarts the momentum. An extension that goes uphill is dropped.
    """
    own = step.displacement
    change = trees.subtract(step.gradient, landscape.gradient)
    bend, coupling = trees.dot(own, change), trees.dot(previous, change)

    # The 2x2 system, with each row divided by its diagonal to keep products in range.
    alone = trees.ratio(-trees.dot(landscape.gradient, own), bend, _CONCAVE_STRETCH)
    previous_alone = trees.ratio(-trees.dot(landscape.gradient, previous), previous_bend)
    upper, lower = trees.ratio(coupling, bend), trees.ratio(coupling, previous_bend)
    determinant = 1 - upper * lower
    convex = (bend > 0) & (previous_bend > 0) & (determinant > _MIN_INDEPENDENCE)
    stretch = jnp.where(convex, trees.ratio(alone - upper * previous_alone, determinant), alone)
    momentum = jnp.where(convex, trees.ratio(previous_alone - lower * alone, determinant), 0)

    extension = trees.add_scaled(trees.scale(stretch - 1, own), momentum, previous)
    allowed = jnp.maximum(reach, 2 * trees.norm(own))
    extension = trees.scale(jnp.minimum(trees.ratio(allowed, trees.norm(extension)), 1), extension)
    whole = trees.add(own, extension)
    gradient, finite = landscape.evaluate(whole)
    loss_change = trees.dot(trees.add(step.gradient, gradient), extension) / 2
    length = trees.norm(whole)
    return trees.select(
        finite & jnp.isfinite(loss_change) & (loss_change <= 0),
        Extended(whole, gradient, 2 * length),
        Extended(own, step.gradient, jnp.where(jnp.isfinite(length), length / 4, 0)),
    )
