"""A Chebyshev step that watches its own stages, and stops if they blow up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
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


class CheckedStep(NamedTuple):
    """A step, as far as it got.

    Attributes:
      stages: the stages run. Each cost one gradient, at its end.
      displacement: their sum.
      increment: the last stage, which after a blow-up points along the cause.
      gradient: the gradient at the end.
      curvature: the curvature along the last stage.
      loss_change: by the trapezoidal rule, which is exact on a quadratic.
      distortion: the worst departure from a quadratic, if that was asked for.
      ok: whether the step may be taken.
    """

    stages: jax.Array
    displacement: Vector
    increment: Vector
    gradient: Vector
    curvature: jax.Array
    loss_change: jax.Array
    distortion: jax.Array
    ok: jax.Array


def longest_stiffness(max_stages: jax.Array, damping: jax.Array) -> jax.Array:
    """The largest product of step size and curvature that `max_stages` can serve."""
    return coefficients.stability_limit(max_stages, damping) / SAFETY


def checked_step(
    landscape: Landscape,
    step_size: jax.Array,
    curvature: jax.Array,
    damping: jax.Array,
    max_stages: jax.Array,
    max_distortion: float | None = None,
) -> CheckedStep:
    """Runs the fewest stages that are stable at `curvature`.

    The checks use gradients alone. Loss values would add a cost with `grad_fn`,
    and their differences drown in rounding long before gradients do.

    On a quadratic, the trapezoidal rule gives the same change in loss in one piece
    as stage by stage. Their relative difference is the distortion. Stability says
    little about a step on which it is large.
    """
    stages = coefficients.fewest_stages(SAFETY * step_size * curvature, damping, max_stages)
    stable_up_to = trees.ratio(coefficients.stability_limit(stages, damping), step_size, jnp.inf)
    stages = stages.astype(jnp.int32)
    spacing = jnp.sqrt(landscape.rounding)
    rounding = curvature * spacing  # the noise in a gradient
    first_length = trees.norm(landscape.gradient)
    longest_gradient = _MAX_GRADIENT_GROWTH * (first_length + rounding)

    def distortion_at(displacement: Vector, gradient: Vector, change: jax.Array) -> jax.Array:
        direct = trees.dot(trees.add(landscape.gradient, gradient), displacement) / 2
        noise = rounding * (trees.norm(displacement) + stages.astype(spacing.dtype) * spacing)
        unexplained = jnp.abs(direct - change) - noise
        # The change passes through zero on a weakly damped stiff direction.
        floor = trees.ratio(first_length, 10 * stable_up_to) * first_length
        return trees.ratio(unexplained, jnp.abs(change) + floor)

    def run_stage(step: CheckedStep) -> CheckedStep:
        stage = step.stages + 1
        increment = next_increment(step.increment, step.gradient, stage, stages, damping, step_size)
        displacement = trees.add(step.displacement, increment)
        slope_before = trees.dot(step.gradient, increment)
        gradient, finite = landscape.evaluate(displacement)
        slope_after = trees.dot(gradient, increment)
        met = landscape.secant_curvature(slope_after - slope_before, increment)
        change = step.loss_change + (slope_before + slope_after) / 2
        calm = (met <= stable_up_to) & (trees.norm(gradient) <= longest_gradient)
        ok = finite & jnp.isfinite(change) & calm
        distortion = step.distortion
        if max_distortion is not None:
            distortion = jnp.maximum(distortion, distortion_at(displacement, gradient, change))
            ok &= distortion <= max_distortion
        return CheckedStep(stage, displacement, increment, gradient, met, change, distortion, ok)

    zeros, zero = trees.zeros_like(landscape.gradient), jnp.zeros((), landscape.dtype)
    step = CheckedStep(
        jnp.int32(0), zeros, zeros, landscape.gradient, zero, zero, zero, jnp.array(True)
    )
    step = jax.lax.while_loop(lambda step: step.ok & (step.stages < stages), run_stage, step)
    rose = step.loss_change > stable_up_to * landscape.rounding
    return step._replace(ok=step.ok & ~rose)
