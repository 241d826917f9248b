"""Short steps through batch noise, most of which go unchecked.

A check costs several gradients and a step only one, so the engine runs only when
curvature is due to be measured or the gradient is unusually long.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import counters, curvature, norms
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.parts import fields, read
from srkcd_optax._engine.plan import Plan
from srkcd_optax._stages import trees
from srkcd_optax._tuning_free import batch_noise, equilibration, momentum
from srkcd_optax._tuning_free.batch_noise import Noise, Trail

_CHECKED_STEPS = 10  # the first ones
_LONGEST_INTERVAL = 80  # gradients
_RETREAT = 3.0  # after an overshoot
_QUIET_FALL = 0.5
_USUAL = 3.0  # a gradient this many times longer than the checked ones is clipped, and checked


class Switches(NamedTuple):
    precondition: bool
    momentum: bool
    detect_noise: bool


class Candidate(NamedTuple):
    """A step through noise, as it would be without a check.

    Attributes:
      due: whether the engine has to take over.
      move: the step, momentum included.
      stiffness: the step's size times the curvature.
      step_size: its size.
      length: of the plain gradient step at stiffness 1, after clipping.
      overshot: whether the chain has made the last step overshoot.
      weights: for the average of the steps.
    """

    due: jax.Array
    move: Vector
    stiffness: jax.Array
    step_size: jax.Array
    length: jax.Array
    overshot: jax.Array
    weights: momentum.Weights


def fall(noise: Noise) -> jax.Array:
    """How far the curvature follows a lower measurement.

    As the data is fitted, sharp batches get rare but no less sharp. Forgetting them at a
    fixed rate lets the step grow until one of them wrecks the fit.
    """
    dtype = noise.noise.dtype
    rate = curvature.FALL / curvature.INTERVAL / batch_noise.age(noise.noisy_steps, dtype)
    slow = rate * _interval(noise).astype(dtype)
    return jnp.where(batch_noise.is_noisy(noise.noise), slow, _QUIET_FALL)


def held_in(outcome: Outcome, plan: Plan, noisy: jax.Array) -> Outcome:
    """Unchecked steps go by the curvature alone.

    It must hold them in where the loss is flat, and must not stop them after one odd batch.
    """
    before, found = plan.estimate, outcome.estimate.curvature
    most = jnp.where(before.cold, jnp.inf, curvature.MAX_LESSON * before.curvature)
    top = jnp.minimum(jnp.maximum(found, plan.objective.least_curvature()), most)
    estimate = outcome.estimate._replace(curvature=jnp.where(noisy, top, found))
    return outcome._replace(estimate=estimate)


@functools.partial(jax.jit, static_argnames="switches")
def propose(origin: Origin, state: Any, switches: Switches) -> tuple[Candidate, Any]:
    """Does what every update does. Either `take` or `hand_over` follows.

    This is most of the optimizer's time on mini-batches, so it writes only two vectors.
    """
    before, statistics = read(Noise, state), read(equilibration.Statistics, state)
    level, overshot = batch_noise.look_back(before.noise, read(Trail, state), origin)
    level = level if switches.detect_noise else before.noise
    noisy, was_noisy = batch_noise.is_noisy(level), batch_noise.is_noisy(before.noise)

    # A step's square is in range at any scale of the loss, where a gradient's is not.
    per_curvature = 1 / trees.invertible(jax.lax.stop_gradient(state.curvature))
    length = norms.length(trees.scale(per_curvature, origin.incoming))
    own = origin.incoming if origin.gradient is None else origin.gradient
    gain = jnp.maximum(trees.ratio(length, norms.length(trees.scale(per_curvature, own))), 1)
    settled = noisy & was_noisy & (before.noisy_steps >= _CHECKED_STEPS)
    usual = (length < state.reach) & jnp.isfinite(origin.loss) & ~overshot
    due = ~(settled & usual) | (state.unmeasured >= _interval(before))
    # Without a reach, the preconditioner may be an older checkpoint's, and not normalised yet.
    pushes = noisy & (state.reach > 0) & jnp.isfinite(length)

    trusted = jnp.minimum(jnp.where(overshot, state.stiffness / _RETREAT, state.stiffness), 1)
    bounded = noisy & was_noisy & (state.reach > 0)
    clipped = jnp.where(bounded, jnp.minimum(trees.ratio(state.reach, length, 1), 1), 1)
    stiffness = (
        clipped * trusted * jax.lax.rsqrt(batch_noise.age(before.noisy_steps, level.dtype)) / gain
    )
    step_size = stiffness * per_curvature
    averages = pushes & ~overshot & switches.momentum
    weights = momentum.weights(before.noisy_steps.astype(level.dtype), averages, was_noisy)
    step = trees.scale(-step_size, origin.incoming)
    if switches.precondition:
        inverse = per_curvature / trees.invertible(length)
        learnt = equilibration.average(statistics, origin.incoming, inverse, state.count)
        statistics = trees.select(pushes & (length > 0), learnt, statistics)
        step = equilibration.precondition(statistics, step)
    move = momentum.carried(step, state.velocity, weights)
    noise = Noise(level, counters.saturating_add(before.noisy_steps, noisy))
    candidate = Candidate(due, move, stiffness, step_size, clipped * length, overshot, weights)
    return candidate, state._replace(**fields(noise, statistics))


@jax.jit
def take(candidate: Candidate, state: Any, cost: int) -> tuple[Vector, Any]:
    """Takes the step unchecked."""
    counted = counters.advance(read(counters.Counters, state), 1, cost, False, candidate.step_size)
    return candidate.move, state._replace(
        **fields(counted, batch_noise.unchecked_trail(read(Trail, state), candidate.move)),
        velocity=momentum.averaged(candidate.move, state.velocity, candidate.weights),
        unmeasured=state.unmeasured + cost,
    )


def hand_over(candidate: Candidate, state: Any) -> Any:
    """The state for the engine to start from."""
    noisy, reach = batch_noise.is_noisy(state.noise), jnp.where(candidate.overshot, 0, state.reach)
    usual = curvature.envelope(reach, _USUAL * candidate.length)
    average = momentum.averaged(candidate.move, state.velocity, candidate.weights)
    average = trees.select(candidate.weights.new > 0, average, trees.zeros_like(average))
    return state._replace(
        reach=jnp.where(noisy & jnp.isfinite(candidate.length), usual, reach),
        velocity=trees.select(noisy, average, state.velocity),
        stiffness=jnp.where(candidate.overshot, state.stiffness / _RETREAT, state.stiffness),
        bend=jnp.where(candidate.overshot, 0, state.bend),
    )


def _interval(noise: Noise) -> jax.Array:
    """The gradients between checks. Curvature changes ever more slowly as a run goes on."""
    return jnp.clip(noise.noisy_steps // 2, curvature.INTERVAL, _LONGEST_INTERVAL)
