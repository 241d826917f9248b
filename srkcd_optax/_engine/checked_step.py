"""A Chebyshev step that watches its own stages.

The fine checks use gradients alone. Loss values would add a cost with `grad_fn`, and their
differences drown in rounding long before gradients do. Where they are known, they show
only a gross rise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.curvature import Estimate
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import coefficients, trees
from srkcd_optax._stages.stepper import next_increment

# Stages are chosen for this multiple of the curvature: the estimate comes from
# below, and curvature grows along a step.
SAFETY = 1.2
# On a convex quadratic, no stable stage has a longer gradient than the first. A
# blow-up in few directions shows here before it does in the curvature along a whole
# stage, and one stage later it may have killed the ReLUs and left a calm plateau.
MAX_GRADIENT_GROWTH = 2.0
MIN_DESCENT = 0.05
SHORT_OF_ZERO = 0.25  # of the way there


class Limits(NamedTuple):
    """A step is as long as both `step_size` and `stiffness` allow.

    Attributes:
      step_size: in the objective's units.
      stiffness: the step size times the curvature.
      stages: the most stages, as a float.
      damping: the stages' damping.
      distortion: the worst departure from a quadratic, or None for no such check.
      to_zero: the step size that takes the parameters nearest to zero, if a step is not to go
        beyond that.
    """

    step_size: jax.Array
    stiffness: jax.Array
    stages: jax.Array
    damping: jax.Array
    distortion: float | None = None
    to_zero: jax.Array | None = None


class Size(NamedTuple):
    """A step's length α, the stages that it needs, and the most curvature that they bear."""

    step_size: jax.Array
    stages: jax.Array
    bearable: jax.Array


class Step(NamedTuple):
    """A step, as far as it has got.

    Attributes:
      size: what it is to be.
      taken: the stages run. Each costs one gradient, at its end.
      displacement: their sum.
      increment: the last stage, which after a blow-up points along the cause.
      gradient: the gradient at the end.
      loss: the loss there, or 0 if it is not known.
      loss_change: by the trapezoidal rule, which is exact on a quadratic.
      distortion: the worst so far, if there is a limit to it.
      first_stage: its length; kept only in a region.
    """

    size: Size
    taken: jax.Array
    displacement: Vector
    increment: Vector
    gradient: Vector
    loss: jax.Array
    loss_change: jax.Array
    distortion: jax.Array
    first_stage: jax.Array


class Look(NamedTuple):
    """The loss at a `distance` from the origin, or 0 if no such loss is known.

    It stands for the origin's, because the caller's `value` may be another function's.
    """

    loss: jax.Array
    distance: jax.Array


class Verdict(NamedTuple):
    """On a stage: whether the step may go on, and the curvature along the stage."""

    ok: jax.Array
    finite: jax.Array
    met: jax.Array


def longest_stiffness(max_stages: jax.Array, damping: jax.Array) -> jax.Array:
    """The largest product of step size and curvature that `max_stages` can serve."""
    return coefficients.stability_limit(max_stages, damping) / SAFETY


def blank(objective: PreconditionedObjective) -> Step:
    zeros, zero, none = trees.zeros_like(objective.gradient), 0 * objective.unit, jnp.int32(0)
    return Step(Size(zero, none, zero), none, zeros, zeros, objective.gradient, *[zero] * 4)


def size(limits: Limits, share: jax.Array, curvature: jax.Array) -> Size:
    """A `share` of the longest step, with the fewest stages that are stable."""
    longest = jnp.minimum(limits.step_size, trees.ratio(limits.stiffness, curvature, jnp.inf))
    if limits.to_zero is not None:
        longest = jnp.where(
            longest > SAFETY * limits.to_zero, SHORT_OF_ZERO * limits.to_zero, longest
        )
    step_size = share * jnp.where(longest < jnp.inf, longest, 0)  # no gradient, no curvature
    stiffness = SAFETY * step_size * curvature
    stages = coefficients.fewest_stages(stiffness, limits.damping, limits.stages)
    bearable = trees.ratio(coefficients.stability_limit(stages, limits.damping), step_size, jnp.inf)
    return Size(step_size, stages.astype(jnp.int32), bearable)


def next_stage(step: Step, objective: PreconditionedObjective, limits: Limits) -> Step:
    """Goes to the end of the next stage, from the origin if none is taken. `check` completes it."""
    step = trees.select(step.taken == 0, blank(objective), step)._replace(size=step.size)
    taken, (step_size, stages, _) = step.taken + 1, step.size
    increment = next_increment(
        step.increment, step.gradient, taken, stages, limits.damping, step_size
    )
    displacement = trees.add(step.displacement, increment)
    return step._replace(taken=taken, increment=increment, displacement=displacement)


def cut_short(step: Step, end: Vector) -> Step:
    """The stage, with the move really made as its increment."""
    lost = trees.subtract(end, step.displacement)
    increment = trees.add(step.increment, lost)
    first_stage = jnp.where(step.taken == 1, norms.length(end), step.first_stage)
    return step._replace(increment=increment, first_stage=first_stage)


def gradient_norm(step: Step, objective: PreconditionedObjective) -> jax.Array:
    """The length of the gradient at the origin; in a region, of the part that can be followed.

    The first stage is a projected gradient step, whose size is 2 over the bearable curvature.
    """
    if objective.origin.region is None:
        return objective.gradient_norm
    return jnp.fmin(step.first_stage * step.size.bearable / 2, objective.gradient_norm)


def secant(
    before: Vector, after: Vector, move: Vector, resolution: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean curvature along a move between two gradients, and the change in loss.

    Without the resolution, rounding in a converged gradient would pass for enormous
    curvature.
    """
    slope_before, slope_after = norms.dot(before, move), norms.dot(after, move)
    met = trees.ratio(slope_after - slope_before, norms.dot(move, move) + resolution**2)
    return met, (slope_before + slope_after) / 2


def climbs(
    objective: PreconditionedObjective, before: jax.Array, after: jax.Array, x: Vector
) -> jax.Array:
    """Whether the loss rose along x by more than its own size.

    A move can cross a ridge or a pole and end on a plateau, where both slopes look harmless.
    """
    rise = after - before + objective.chain_change(x) * objective.unit
    return (before != 0) & (rise > jnp.abs(before))


def check(
    step: Step,
    objective: PreconditionedObjective,
    limits: Limits,
    estimate: Estimate,
    look: Look,
    gradient: Vector,
    loss: jax.Array,
) -> tuple[Step, Verdict]:
    """Judges a stage by the gradient and the loss at its end."""
    met, change = secant(step.gradient, gradient, step.increment, estimate.resolution)
    step = step._replace(gradient=gradient, loss=loss, loss_change=step.loss_change + change)
    finite = jnp.isfinite(loss) & jnp.isfinite(change)
    # Each stage's rounding error lives on in the later ones.
    amplified = step.taken.astype(met.dtype)
    steepest = MAX_GRADIENT_GROWTH * (objective.gradient_norm + amplified * estimate.rounding)
    calm = norms.length(gradient) <= steepest
    blur = step.size.bearable * (amplified * estimate.resolution) ** 2
    if objective.origin.region is not None:
        blur += _projection_error(step, objective)
    idle = step.loss_change > blur - _least_descent(step, objective, limits)
    climbed = climbs(objective, look.loss, loss, step.displacement)
    climbed &= norms.length(step.displacement) > look.distance
    ok = finite & calm & ~climbed & ~(idle & (step.taken == step.size.stages))
    if limits.distortion is not None:
        distortion = jnp.maximum(step.distortion, _distortion(step, objective, estimate))
        step, ok = step._replace(distortion=distortion), ok & (distortion <= limits.distortion)
    return step, Verdict(ok, finite, met)


def _projection_error(step: Step, objective: PreconditionedObjective) -> jax.Array:
    """The loss is steep across the boundary, which a projection meets only to rounding."""
    outside = trees.ratio(2 * objective.gradient_norm, step.size.bearable)
    error = norms.length(objective.spacing()) + jnp.finfo(outside.dtype).eps * outside
    return 4 * objective.gradient_norm * error


def _least_descent(step: Step, objective: PreconditionedObjective, limits: Limits) -> jax.Array:
    """A small part of what a stable step gains on any quadratic.

    On other losses the stages can lead back to where they began, again and again.
    """
    shrinks = limits.damping / (1 + limits.damping)
    return (
        MIN_DESCENT * shrinks * trees.ratio(gradient_norm(step, objective) ** 2, step.size.bearable)
    )


def _distortion(step: Step, objective: PreconditionedObjective, estimate: Estimate) -> jax.Array:
    """On a quadratic, the trapezoidal rule gives the same change in one piece as stage by stage.

    This is their relative difference. Stability says little about a step on which it
    is large.
    """
    direct = norms.dot(trees.add(objective.gradient, step.gradient), step.displacement) / 2
    path = (
        norms.length(step.displacement)
        + step.size.stages.astype(direct.dtype) * estimate.resolution
    )
    unexplained = jnp.abs(direct - step.loss_change) - estimate.rounding * path
    # The change passes through zero on a weakly damped stiff direction.
    floor = trees.ratio(objective.gradient_norm, 10 * step.size.bearable) * objective.gradient_norm
    return trees.ratio(unexplained, jnp.abs(step.loss_change) + floor)
