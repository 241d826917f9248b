"""Short steps through batch noise, most of which go unchecked.

A check costs several gradients and a step only one, so the engine runs only when
curvature is due to be measured or the gradient is unusually long.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import counters, curvature, norms
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.plan import Plan
from srkcd_optax._stages import trees
from srkcd_optax._tuning_free import batch_noise, equilibration
from srkcd_optax._tuning_free.batch_noise import Noise
from srkcd_optax._tuning_free.state import Parts

LONGEST_INTERVAL = 80  # gradients
RETREAT = 3.0  # after an overshoot
USUAL = 3.0  # a gradient this many times longer than the checked ones is clipped, and checked
AVERAGE_GAIN = 9.0  # what a step adds through the average, over all later steps


class Switches(NamedTuple):
    precondition: bool
    momentum: bool
    detect_noise: bool
    sees_loss: bool


class Candidate(NamedTuple):
    """A step through noise, as it would be without a check.

    Attributes:
      due: whether the engine has to take over.
      switched: whether batches have just begun or ceased to disagree.
      move: the step plus the new average.
      stiffness: the step's size times the curvature.
      step_size: its size.
      length: of the plain gradient step at stiffness 1, after clipping.
      overshot: whether the chain has made the last step overshoot.
      old: the average becomes this times itself, plus `new` times the step.
      new: see `old`.
    """

    due: jax.Array
    switched: jax.Array
    move: Vector
    stiffness: jax.Array
    step_size: jax.Array
    length: jax.Array
    overshot: jax.Array
    old: jax.Array
    new: jax.Array


@functools.partial(jax.jit, static_argnames="switches")
def propose(origin: Origin, parts: Parts, switches: Switches) -> tuple[Candidate, Parts]:
    """Does what every update does. Either `take` or `hand_over` follows.

    This is most of the optimizer's time on mini-batches, so it writes only two vectors.
    """
    before, mean_square = parts.noise, parts.mean_square
    level, overshot, carried = batch_noise.look_back(
        before.level, parts.carried, parts.last, parts.velocity, origin
    )
    noise = before._replace(level=level) if switches.detect_noise else before
    noise = noise._replace(steps=counters.saturating_add(noise.steps, noise.is_high))
    switched = noise.is_high != before.is_high

    # A step's square is in range at any scale of the loss, where a gradient's is not.
    per_curvature = 1 / trees.invertible(jax.lax.stop_gradient(parts.tracker.curvature))
    length = norms.length(trees.scale(per_curvature, origin.incoming))
    own = origin.incoming if origin.gradient is None else origin.gradient
    gain = jnp.maximum(trees.ratio(length, norms.length(trees.scale(per_curvature, own))), 1)
    usual = (length < parts.radius) & jnp.isfinite(origin.loss)
    settled = noise.is_high & ~switched & (before.steps >= curvature.EARLY_STEPS)
    due = ~(settled & usual) | (parts.tracker.unmeasured >= _interval(noise))

    clipped = jnp.where(parts.radius > 0, jnp.minimum(trees.ratio(parts.radius, length, 1), 1), 1)
    stiffness = clipped * jnp.minimum(parts.stiffness, 1) * jax.lax.rsqrt(noise.age) / gain
    step_size = stiffness * per_curvature
    step = trees.scale(-step_size, origin.incoming)
    if switches.precondition:
        # Without a radius, the preconditioner may be an older checkpoint's, and not normalised.
        learns = noise.is_high & (parts.radius > 0) & (length > 0) & (length < jnp.inf)
        inverse = per_curvature / trees.invertible(length)
        learnt = equilibration.average(mean_square, origin.incoming, inverse, parts.counters.count)
        mean_square = trees.select(learns, learnt, mean_square)
        step = equilibration.precondition(mean_square, step)
    old, new = _weights(noise, switches.momentum & ~carried)
    move = trees.add_scaled(trees.scale(1 + new, step), old, parts.velocity)
    found = move, stiffness, step_size, clipped * length, overshot, old, new
    parts = parts._replace(noise=noise, mean_square=mean_square, carried=carried)
    return Candidate(due, switched, *found), parts


@jax.jit
def take(candidate: Candidate, parts: Parts, cost: int) -> tuple[Vector, Parts]:
    """Takes the step unchecked. The new average comes from the move: the step is never stored."""
    old, new = (weight / (1 + candidate.new) for weight in (candidate.old, candidate.new))
    return candidate.move, parts._replace(
        counters=counters.advance(parts.counters, 1, cost, False, candidate.step_size),
        tracker=parts.tracker._replace(unmeasured=parts.tracker.unmeasured + cost),
        last=batch_noise.after_unchecked(parts.last, candidate.move),
        velocity=trees.add_scaled(trees.scale(old, parts.velocity), new, candidate.move),
    )


def hand_over(candidate: Candidate, parts: Parts) -> Parts:
    """The state for the engine to start from."""
    overshot, last = candidate.overshot, parts.last
    radius = jnp.where(overshot, 0, parts.radius)
    usual = curvature.envelope(radius, USUAL * candidate.length)
    return parts._replace(
        radius=jnp.where(parts.noise.is_high & jnp.isfinite(candidate.length), usual, radius),
        stiffness=jnp.where(overshot, parts.stiffness / RETREAT, parts.stiffness),
        last=last._replace(slope_change=jnp.where(overshot, 0, last.slope_change)),
    )


def fall(noise: Noise) -> jax.Array:
    """How far the curvature follows a lower measurement.

    As the data is fitted, sharp batches get rare but no less sharp. Forgetting them at a
    fixed rate lets the step grow until one of them wrecks the fit.
    """
    rate = curvature.FALL / curvature.INTERVAL / noise.age
    return rate * _interval(noise).astype(rate.dtype)


def held_in(outcome: Outcome, plan: Plan, noisy: jax.Array) -> Outcome:
    """Unchecked steps go by the curvature alone.

    It must hold them in where the loss is flat, and must not stop them after one odd batch.
    """
    before, found = plan.estimate, outcome.estimate.curvature
    most = jnp.where(before.cold, jnp.inf, curvature.MAX_LESSON * before.curvature)
    top = jnp.minimum(jnp.maximum(found, plan.objective.least_curvature()), most)
    estimate = outcome.estimate._replace(curvature=jnp.where(noisy, top, found))
    return outcome._replace(estimate=estimate)


def _weights(noise: Noise, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Spreads a multiple of each step over a window that grows with the steps so far.

    Stiff directions see only the short step, and flat ones the multiple, while the
    growing window averages the noise out, as in schedule-free methods.
    """
    rate = 3 / (noise.steps.astype(noise.level.dtype) + 14)
    old, new = (1 - rate) * (1 - rate / 3), jnp.minimum(AVERAGE_GAIN * rate, 1)
    return jnp.where(wanted, old, 0), jnp.where(wanted, new, 0)


def _interval(noise: Noise) -> jax.Array:
    """The gradients between checks. Curvature changes ever more slowly as a run goes on."""
    return jnp.clip(noise.steps // 2, curvature.INTERVAL, LONGEST_INTERVAL)
