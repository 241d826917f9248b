"""One Chebyshev step. Each stage but the last is checked, and after a restart that one too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling import chain_correction
from srkcd_optax._calling.call import Origin, Reading
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.checked_step import MAX_GRADIENT_GROWTH, SAFETY, longest_stiffness
from srkcd_optax._kronecker.descent import Descent, Settings
from srkcd_optax._kronecker.secant import Secant
from srkcd_optax._stages import coefficients, loops, trees
from srkcd_optax._stages.stepper import next_increment

# Momentum turns a step unstable that multiplies a direction by less than -1/3. At a
# damping of 2, more stages than one never do.
ONE_STAGE = 4 / 3 / SAFETY
VISIBLE_RISE = 1e-3  # of the loss


class Step(NamedTuple):
    """A step, as far as it has got.

    Attributes:
      step_size: α, for the loss over its unit; 0 if there is no step to take.
      stages: s.
      by_radius: whether `max_stages` can serve the step that the radius allows.
      checks: how many stages get a gradient at their end.
      checked: how many have.
      failed: whether one did not pass.
      curvature: the estimate, which a stage may have raised.
      gradient: Cᵀ times the gradient where the latest stage began.
      increment: that stage, before C.
      move: the sum of the stages, after C.
    """

    step_size: jax.Array
    stages: jax.Array
    by_radius: jax.Array
    checks: jax.Array
    checked: jax.Array
    failed: jax.Array
    curvature: jax.Array
    gradient: Vector
    increment: Vector
    move: Vector


def run(
    sample: Callable[[Vector], Reading],
    origin: Origin,
    descent: Descent,
    secant: Secant,
    settings: Settings,
    age: jax.Array,
) -> Step:
    def stage(step: Step) -> Step:
        reading = sample(_end(origin, step))
        return _advance(origin, descent, secant, settings.damping, step, reading)

    return loops.while_loop(_goes_on, stage, _begin(descent, secant, settings, age))


@jax.jit
def _begin(descent: Descent, secant: Secant, settings: Settings, age: jax.Array) -> Step:
    most, damping = stop_gradient((settings.max_stages, settings.damping))
    longest = jnp.where(most > 1, longest_stiffness(most, damping), ONE_STAGE)
    stable = trees.ratio(descent.share * longest, secant.curvature, jnp.inf)
    step_size = jnp.minimum(descent.wanted, stable)
    possible = descent.finite & ~secant.lost & (step_size > 0)
    step_size = jnp.where(possible, step_size, 0)
    stiffness = step_size * secant.curvature
    worthwhile = stiffness > 2 * ONE_STAGE  # or two single stages go further
    step_size *= jnp.where(worthwhile, 1, ONE_STAGE / jnp.maximum(stiffness, ONE_STAGE))
    several = jnp.maximum(coefficients.fewest_stages(SAFETY * stiffness, damping, most), 2)
    stages = jnp.where(worthwhile & (most > 1), several, 1).astype(jnp.int32)
    first = [descent.gradient, descent.direction]
    increment, move = next_increment(None, first, 1, stages, damping, step_size)
    return Step(
        step_size,
        stages,
        by_radius=descent.wanted <= stable,
        checks=jnp.where(possible, jnp.where(age == 0, stages, stages - 1), 0),
        checked=jnp.int32(0),
        failed=secant.lost,
        curvature=secant.curvature,
        gradient=descent.gradient,
        increment=increment,
        move=move,
    )


@jax.jit
def _goes_on(step: Step) -> jax.Array:
    return (step.checked < step.checks) & ~step.failed


@jax.jit
def _end(origin: Origin, step: Step) -> Vector:
    return trees.add(origin.params, step.move)


@jax.jit
def _advance(
    origin: Origin,
    descent: Descent,
    secant: Secant,
    damping: jax.Array,
    step: Step,
    reading: Reading,
) -> Step:
    """Judges a stage by the gradient and the loss at its end, and goes to the next one's."""
    gradient = descent.factor.from_gradient(trees.scale(1 / descent.unit, reading.gradient))
    if origin.gradient is not None:  # found here, since most updates check no stage
        fixed = descent.gradient, _unclipped(origin, descent)
        gradient = chain_correction.limited(chain_correction.limit(*fixed), gradient, *fixed)
    first, length = norms.length(descent.gradient), norms.length(gradient)
    finite = jnp.isfinite(length + reading.loss)
    # The stages follow the chain's share of the gradient too, which may rightly lead uphill.
    rise = reading.loss - secant.loss
    if origin.gradient is not None:
        rise += norms.dot(trees.subtract(origin.incoming, origin.gradient), step.move)
    climbed = (secant.loss != 0) & (rise > VISIBLE_RISE * jnp.abs(secant.loss))
    bad = climbed | (length > MAX_GRADIENT_GROWTH * first)
    checked = step.checked + 1
    increment = next_increment(
        step.increment, gradient, checked + 1, step.stages, damping, step.step_size
    )
    # Rounding may decide what a short stage meets, but a long one must not follow from that.
    travelled, goes_on = norms.length(step.increment), checked < step.stages
    following = jnp.where(goes_on, norms.length(increment), 0)
    resolved = jnp.maximum(travelled, following) > secant.size * first
    met = norms.length(trees.subtract(gradient, step.gradient)) / travelled
    further = trees.add(step.move, descent.factor.to_move(increment))
    return step._replace(
        checked=checked,
        failed=~finite | (bad & resolved),
        curvature=jnp.where(finite & resolved, jnp.maximum(step.curvature, met), step.curvature),
        gradient=gradient,
        increment=increment,
        move=trees.select(goes_on, further, step.move),
    )


def _unclipped(origin: Origin, descent: Descent) -> Vector:
    """Stands for Cᵀ times the loss's own gradient, with one factor for all that the chain left."""
    assert origin.gradient is not None
    own = [jnp.where(u != 0, g, 0) for u, g in zip(origin.incoming, origin.gradient, strict=True)]
    return trees.scale(trees.ratio(norms.norm(own), norms.norm(origin.incoming)), descent.gradient)
