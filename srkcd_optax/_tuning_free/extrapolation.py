"""Extends a checked step, for one more gradient, while batches agree.

A Chebyshev step removes the error along high curvature and leaves the rest. Its end
gradient gives the curvature along it, which is enough to minimise a quadratic model over
the plane of this step and the last one. On a quadratic, that is the conjugate gradient
method with the Chebyshev step as its preconditioner.

It crawls along a valley that is narrow and curved. So once a cycle, a crawl is extended by a
leap instead: the whole cycle's move once more, as in pattern search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.checked_step import Step, climbs, secant
from srkcd_optax._engine.curvature import Estimate
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.plan import Plan, Sample
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees
from srkcd_optax._tuning_free.state import Parts

CYCLE = 6  # updates
CRAWL = 0.01  # a cycle's move, relative to the parameters


class Momentum(NamedTuple):
    """What a step is extended with, in x.

    Attributes:
      wanted: whether it is at all.
      leaps: whether the extrapolation is `direction` itself, and not fitted.
      direction: the last step, or the leap.
      slope_change: how much the slope rose along the last step; 0 restarts the momentum.
      radius: the longest extrapolation that the model is trusted for.
    """

    wanted: jax.Array
    leaps: jax.Array
    direction: Vector
    slope_change: jax.Array
    radius: jax.Array

    def propose(self, objective: PreconditionedObjective, estimate: Estimate, step: Step) -> Vector:
        best = _minimum(self, objective, step)
        allowed = jnp.maximum(self.radius, 2 * norms.length(step.displacement))
        best = trees.scale(jnp.minimum(trees.ratio(allowed, norms.length(best)), 1), best)
        # Weights that are fitted to rounding errors would blow up a derivative through the run.
        resolved = objective.gradient_norm > estimate.rounding
        best = trees.select(resolved, best, jax.lax.stop_gradient(best))
        return trees.select(self.leaps, self.direction, best)

    def judge(
        self, objective: PreconditionedObjective, estimate: Estimate, step: Step, end: Sample
    ) -> tuple[jax.Array, jax.Array]:
        """A leap may go uphill: it climbs the valley's wall, and the next step takes that back."""
        x = trees.subtract(end.x, step.displacement)
        met, change = secant(step.gradient, end.gradient, x, estimate.resolution)
        # Without the loss, a slope that has got steeper may be the far side of a pole.
        climbed = jnp.where(step.loss == 0, met < 0, climbs(objective, step.loss, end.loss, x))
        keep = jnp.isfinite(end.loss + change) & (self.leaps | ((change <= 0) & ~climbed))
        # The lengths of conjugate steps vary widely, so a short one leaves the radius.
        length = norms.length(end.x)
        radius = jnp.where(keep, jnp.maximum(self.radius, 2 * length), length / 4)
        return keep, jnp.where(self.leaps | ~jnp.isfinite(radius), self.radius, radius)


def choose(parts: Parts, objective: PreconditionedObjective, estimate: Estimate) -> Momentum:
    wanted, velocity = ~parts.noise.is_high, objective.preconditioner.from_move(parts.velocity)
    length = norms.length(velocity)
    crawls = length < CRAWL * norms.length(objective.position())
    # A valley's floor can be flatter than rounding lets a slope show.
    blur = estimate.rounding * length / trees.size(velocity) ** 0.5
    downhill = norms.dot(objective.gradient, velocity) < blur
    leaps = wanted & (parts.counters.count % CYCLE == 0) & crawls & downhill
    direction = trees.select(leaps, velocity, objective.preconditioner.from_move(parts.last.move))
    slope_change = parts.last.slope_change / objective.unit
    return Momentum(wanted, leaps, direction, slope_change, parts.radius)


def advance(parts: Parts, plan: Plan, outcome: Outcome) -> tuple[jax.Array, Vector, jax.Array]:
    """Returns the radius, the velocity, and whether the update was a leap."""
    if not isinstance(plan.momentum, Momentum):
        return parts.radius, parts.velocity, jnp.array(False)
    goes_on = parts.counters.count % CYCLE != 0
    cycle = trees.select(goes_on, trees.add(parts.velocity, outcome.move), outcome.move)
    velocity = trees.select(plan.momentum.wanted, cycle, parts.velocity)
    return outcome.radius, velocity, plan.momentum.leaps


def _minimum(momentum: Momentum, objective: PreconditionedObjective, step: Step) -> Vector:
    """The way from the step's end to the model's minimum, on the plane or else on the line."""
    own, previous, earlier = step.displacement, momentum.direction, momentum.slope_change
    change = trees.subtract(step.gradient, objective.gradient)
    latest, coupling = norms.dot(own, change), norms.dot(previous, change)

    # The 2x2 system, with each row divided by its diagonal to keep products in range.
    alone = trees.ratio(-norms.dot(objective.gradient, own), latest, 1)
    previous_alone = trees.ratio(-norms.dot(objective.gradient, previous), earlier)
    upper, lower = trees.ratio(coupling, latest), trees.ratio(coupling, earlier)
    determinant = 1 - upper * lower
    independent = determinant > jnp.finfo(determinant.dtype).eps ** 0.5
    convex = (latest > 0) & (earlier > 0) & independent
    stretch = jnp.where(convex, trees.ratio(alone - upper * previous_alone, determinant), alone)
    weight = jnp.where(convex, trees.ratio(previous_alone - lower * alone, determinant), 0)
    return trees.add_scaled(trees.scale(stretch - 1, own), weight, previous)
