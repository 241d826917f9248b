"""A Chebyshev step that watches its own stages.

The checks use gradients alone. Loss values would add a cost with `grad_fn`, and their
differences drown in rounding long before gradients do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges
from srkcd_optax._control.curvature import Estimate
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import coefficients, trees
from srkcd_optax._stages.stepper import next_increment

# Stages are chosen for this multiple of the curvature: the estimate comes from
# below, and curvature grows along a step.
SAFETY = 1.2
# On a convex quadratic, no stable stage has a longer gradient than the first. A
# blow-up in few directions shows here before it does in the curvature along a whole
# stage, and one stage later it may have killed the ReLUs and left a calm plateau.
_MAX_GRADIENT_GROWTH = 2.0
_MIN_DESCENT = 0.05


class Limits(NamedTuple):
    """A step is as long as both `step_size` and `stiffness` allow.

    Attributes:
      step_size: in the landscape's units.
      stiffness: the step size times the curvature.
      stages: the most stages, as a float.
      damping: the stages' damping.
      distortion: the worst departure from a quadratic, or None for no such check.
      one_stage: the most stiffness for a single stage, if that is less than its stability allows.
    """

    step_size: jax.Array
    stiffness: jax.Array
    stages: jax.Array
    damping: jax.Array
    distortion: float | None = None
    one_stage: float | None = None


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


class Verdict(NamedTuple):
    """On a stage: whether the step may go on, and the curvature along the stage."""

    ok: jax.Array
    finite: jax.Array
    met: jax.Array


def longest_stiffness(max_stages: jax.Array, damping: jax.Array) -> jax.Array:
    """The largest product of step size and curvature that `max_stages` can serve."""
    return coefficients.stability_limit(max_stages, damping) / SAFETY


def blank(landscape: Landscape) -> Step:
    zeros, zero, none = trees.zeros_like(landscape.gradient), 0 * landscape.unit, jnp.int32(0)
    return Step(Size(zero, none, zero), none, zeros, zeros, landscape.gradient, *[zero] * 4)


def size(limits: Limits, share: jax.Array, curvature: jax.Array) -> Size:
    """A `share` of the longest step, with the fewest stages that are stable."""
    longest = jnp.minimum(limits.step_size, trees.ratio(limits.stiffness, curvature, jnp.inf))
    step_size = share * jnp.where(longest < jnp.inf, longest, 0)  # no gradient, no curvature
    stiffness = SAFETY * step_size * curvature
    stages = coefficients.fewest_stages(stiffness, limits.damping, limits.stages)
    if limits.one_stage is not None:
        too_few = (step_size * curvature > limits.one_stage) & (limits.stages > 1)
        stages = jnp.where(too_few, jnp.maximum(stages, 2), stages)
    bearable = trees.ratio(coefficients.stability_limit(stages, limits.damping), step_size, jnp.inf)
    return Size(step_size, stages.astype(jnp.int32), bearable)


def next_stage(step: Step, landscape: Landscape, limits: Limits) -> Step:
    """Goes to the end of the next stage, from the origin if none is taken. `check` completes it."""
    step = trees.select(step.taken == 0, blank(landscape), step)._replace(size=step.size)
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
    first_stage = jnp.where(step.taken == 1, gauges.length(end), step.first_stage)
    return step._replace(increment=increment, first_stage=first_stage)


def steepness(step: Step, landscape: Landscape) -> jax.Array:
    """The length of the gradient at the origin; in a region, of the part that can be followed.

    The first stage is a projected gradient step, whose size is 2 over the bearable curvature.
    """
    if landscape.origin.region is None:
        return landscape.steepness
    return jnp.fmin(step.first_stage * step.size.bearable / 2, landscape.steepness)


def secant(
    before: Vector, after: Vector, move: Vector, resolution: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean curvature along a move between two gradients, and the change in loss.

    Without the resolution, rounding in a converged gradient would pass for enormous
    curvature.
    """
    slope_before, slope_after = gauges.dot(before, move), gauges.dot(after, move)
    met = trees.ratio(slope_after - slope_before, gauges.dot(move, move) + resolution**2)
    return met, (slope_before + slope_after) / 2


def check(
    step: Step,
    landscape: Landscape,
    limits: Limits,
    estimate: Estimate,
    gradient: Vector,
    loss: jax.Array,
) -> tuple[Step, Verdict]:
    """Judges a stage by the gradient and the loss at its end."""
    met, change = secant(step.gradient, gradient, step.increment, estimate.resolution)
    step = step._replace(gradient=gradient, loss=loss, loss_change=step.loss_change + change)
    finite = jnp.isfinite(loss) & jnp.isfinite(change)
    # Each stage's rounding error lives on in the later ones.
    amplified = step.taken.astype(met.dtype)
    steepest = _MAX_GRADIENT_GROWTH * (landscape.steepness + amplified * estimate.rounding)
    calm = (met <= step.size.bearable) & (gauges.length(gradient) <= steepest)
    blur = step.size.bearable * (amplified * estimate.resolution) ** 2
    if landscape.origin.region is not None:
        blur += _projection_error(step, landscape)
    idle = step.loss_change > blur - _least_descent(step, landscape, limits)
    ok = finite & calm & ~(idle & (step.taken == step.size.stages))
    if limits.distortion is not None:
        distortion = jnp.maximum(step.distortion, _distortion(step, landscape, estimate))
        step, ok = step._replace(distortion=distortion), ok & (distortion <= limits.distortion)
    return step, Verdict(ok, finite, met)


def _projection_error(step: Step, landscape: Landscape) -> jax.Array:
    """The loss is steep across the boundary, which a projection meets only to rounding."""
    outside = trees.ratio(2 * landscape.steepness, step.size.bearable)
    error = gauges.length(landscape.relative(1)) + jnp.finfo(outside.dtype).eps * outside
    return 4 * landscape.steepness * error


def _least_descent(step: Step, landscape: Landscape, limits: Limits) -> jax.Array:
    """A small part of what a stable step gains on any quadratic.

    On other losses the stages can lead back to where they began, again and again.
    """
    shrinks = limits.damping / (1 + limits.damping)
    return _MIN_DESCENT * shrinks * trees.ratio(steepness(step, landscape) ** 2, step.size.bearable)


def _distortion(step: Step, landscape: Landscape, estimate: Estimate) -> jax.Array:
    """On a quadratic, the trapezoidal rule gives the same change in one piece as stage by stage.

    This is their relative difference. Stability says little about a step on which it
    is large.
    """
    direct = gauges.dot(trees.add(landscape.gradient, step.gradient), step.displacement) / 2
    path = (
        gauges.length(step.displacement)
        + step.size.stages.astype(direct.dtype) * estimate.resolution
    )
    unexplained = jnp.abs(direct - step.loss_change) - estimate.rounding * path
    # The change passes through zero on a weakly damped stiff direction.
    floor = trees.ratio(landscape.steepness, 10 * step.size.bearable) * landscape.steepness
    return trees.ratio(unexplained, jnp.abs(step.loss_change) + floor)
