"""Extends a checked step, for one more gradient.

A Chebyshev step removes the error along high curvature and leaves the rest. Its end
gradient gives the curvature along it, which is enough to minimise a quadratic model over
the plane of this step and the last one. On a quadratic, that is the conjugate gradient
method with the Chebyshev step as its preconditioner. A momentum rule may also give the
extrapolation outright.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.checked_step import Step, secant
from srkcd_optax._engine.curvature import Estimate
from srkcd_optax._engine.plan import Sample
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees

_CONCAVE_STRETCH = 10.0
# Moves, relative to the parameters.
_LONG_MOVE = 1e-3  # above this, the loss's value is consulted too
_CLIMBING_MOVE = 0.02  # above this, it must not go uphill
_VISIBLE_RISE = 1e-4  # relative to the loss


class Momentum(NamedTuple):
    """What a step is extended with, in x.

    Attributes:
      fitted: whether to fit the model. If not, the extrapolation is `direction` itself.
      direction: the last step, or the extrapolation.
      bend: how much the slope rose along the last step; 0 restarts the momentum.
      reach: the longest extrapolation that the model is trusted for.
    """

    fitted: jax.Array
    direction: Vector
    bend: jax.Array
    reach: jax.Array

    def propose(self, objective: PreconditionedObjective, estimate: Estimate, step: Step) -> Vector:
        return _propose(self, objective, estimate, step)

    def judge(
        self, objective: PreconditionedObjective, estimate: Estimate, step: Step, end: Sample
    ) -> tuple[jax.Array, jax.Array]:
        """The lengths of conjugate steps vary widely, so a short one leaves the reach."""
        keep = _accepts(self, objective, estimate, step, end.x, end.gradient, end.loss)
        length = norms.length(end.x)
        return keep, jnp.where(keep, jnp.maximum(self.reach, 2 * length), length / 4)


def _propose(
    momentum: Momentum, objective: PreconditionedObjective, estimate: Estimate, step: Step
) -> Vector:
    own, previous = step.displacement, momentum.direction
    change = trees.subtract(step.gradient, objective.gradient)
    bend, coupling = norms.dot(own, change), norms.dot(previous, change)

    # The 2x2 system, with each row divided by its diagonal to keep products in range.
    alone = trees.ratio(-norms.dot(objective.gradient, own), bend, _CONCAVE_STRETCH)
    previous_alone = trees.ratio(-norms.dot(objective.gradient, previous), momentum.bend)
    upper, lower = trees.ratio(coupling, bend), trees.ratio(coupling, momentum.bend)
    determinant = 1 - upper * lower
    independent = determinant > jnp.finfo(determinant.dtype).eps ** 0.5
    convex = (bend > 0) & (momentum.bend > 0) & independent
    stretch = jnp.where(convex, trees.ratio(alone - upper * previous_alone, determinant), alone)
    weight = jnp.where(convex, trees.ratio(previous_alone - lower * alone, determinant), 0)

    best = trees.add_scaled(trees.scale(stretch - 1, own), weight, previous)
    allowed = jnp.maximum(momentum.reach, 2 * norms.length(own))
    best = trees.scale(jnp.minimum(trees.ratio(allowed, norms.length(best)), 1), best)
    # Weights that are fitted to rounding errors would blow up a derivative through the run.
    best = trees.select(
        objective.gradient_norm > estimate.rounding, best, jax.lax.stop_gradient(best)
    )
    return trees.select(momentum.fitted, best, previous)


def _accepts(
    momentum: Momentum,
    objective: PreconditionedObjective,
    estimate: Estimate,
    step: Step,
    end: Vector,
    gradient: Vector,
    loss: jax.Array,
) -> jax.Array:
    """Judges an extrapolation by the gradient and the loss at its `end`.

    A short one may go uphill: a move along a curved valley climbs the wall, and the next step
    takes that back. A fitted one may rise by as much as its slope promised to fall.
    """
    x = trees.subtract(end, step.displacement)
    met, change = secant(step.gradient, gradient, x, estimate.resolution)
    length, size = norms.length(x), norms.length(objective.relative(0))
    allowed = jnp.where(length < _CLIMBING_MOVE * size, jnp.abs(norms.dot(step.gradient, x)), 0)
    # A long move can cross a ridge and end on a plateau, where both slopes look harmless.
    is_long = length > _LONG_MOVE * size
    rise = (loss - step.loss) / objective.unit + objective.chain_change(x)
    blur = _VISIBLE_RISE * jnp.abs(loss) / objective.unit + estimate.rounding * estimate.resolution
    crossed = is_long & (loss != step.loss) & (rise > blur + allowed)
    sound = jnp.where(momentum.fitted, (change <= allowed) & ~crossed, met <= step.size.bearable)
    return jnp.isfinite(loss) & jnp.isfinite(change) & sound
