"""Short steps through batch noise, most of which go unchecked.

A check costs several gradients and a step only one, so the engine runs only when
curvature is due to be measured or the gradient is unusually long.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import batch_noise, chain, curvature, gauges, ledger, metrics, momentum
from srkcd_optax._control.batch_noise import Noise, Trail
from srkcd_optax._control.engine import Outcome
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._control.momentum import Memory
from srkcd_optax._control.parts import fields, read
from srkcd_optax._stages import trees

_QUIET_FALL = 0.5
_USUAL = 3.0  # a gradient this many times longer than the checked ones gets a check too


class Switches(NamedTuple):
    precondition: bool
    momentum: bool
    detect_noise: bool


class Coast(NamedTuple):
    """Whether the engine has to take over, and the stiffness of a step through noise."""

    due: jax.Array
    stiffness: jax.Array


def fall(noise: Noise) -> jax.Array:
    """How far the curvature follows a lower measurement.

    As the data is fitted, sharp batches get rare but no less sharp. Forgetting them at a
    fixed rate lets the step grow until one of them wrecks the fit.
    """
    slow = curvature.FALL / batch_noise.age(noise.noisy_steps, noise.noise.dtype)
    return jnp.where(batch_noise.is_noisy(noise.noise), slow, _QUIET_FALL)


def held_in(outcome: Outcome, landscape: Landscape, noisy: jax.Array) -> Outcome:
    """Unchecked steps go by the curvature alone, which must hold them in where the loss is flat."""
    least = jnp.where(noisy, landscape.least_curvature(), 0)
    top = jnp.maximum(outcome.estimate.curvature, least)
    return outcome._replace(estimate=outcome.estimate._replace(curvature=top))


@jax.jit(static_argnames="switches")
def advance(origin: Origin, state: Any, switches: Switches) -> tuple[Coast, Vector, Any]:
    """Does all that an update can do without a further gradient.

    Unless the engine is due, the move and the state are the update's.
    """
    noise, trail, memory = read(Noise, state), read(Trail, state), read(Memory, state)
    statistics, tracker = read(metrics.Statistics, state), read(curvature.Tracker, state)
    level, overshot = batch_noise.look_back(noise.noise, trail, origin)
    level = level if switches.detect_noise else noise.noise
    noisy, dtype = batch_noise.is_noisy(level), level.dtype

    # The plain gradient step at stiffness 1, whose square is in range at any scale of the loss.
    per_curvature = 1 / trees.invertible(jax.lax.stop_gradient(tracker.curvature))
    plain = trees.scale(per_curvature, origin.incoming)
    length = gauges.length(plain)
    follows, gain = chain.gain(origin, per_curvature, length)
    settled = batch_noise.is_noisy(noise.noise) & (noise.noisy_steps >= curvature.EARLY_STEPS)
    usual = (length < memory.reach) & jnp.isfinite(origin.loss) & ~overshot
    due = ~(noisy & settled & usual) | curvature.is_due(tracker, state.count)
    # Without a reach, the metric may be an older checkpoint's, and not normalised yet.
    pushes = noisy & (memory.reach > 0) & jnp.isfinite(length)

    stiffness = jnp.where(overshot, state.stiffness / 3, state.stiffness)
    short = (
        jnp.minimum(stiffness, 1) * jax.lax.rsqrt(batch_noise.age(noise.noisy_steps, dtype)) / gain
    )
    if switches.precondition:
        learnt = metrics.average(statistics, plain, length, state.count)
        statistics = trees.select(pushes & (length > 0), learnt, statistics)
        plain = metrics.precondition(statistics, plain)
    own, zeros = trees.scale(-short, plain), trees.zeros_like(plain)
    velocity = momentum.averaged(
        trees.select(batch_noise.is_noisy(noise.noise), memory.velocity, zeros),
        own,
        noise.noisy_steps.astype(dtype),
    )
    velocity = trees.select(pushes & follows & ~overshot & switches.momentum, velocity, zeros)
    move = trees.add(own, velocity)
    velocity = trees.select(noisy, velocity, memory.velocity)

    reach = jnp.where(overshot, 0, memory.reach)
    reach = jnp.where(
        noisy & due & jnp.isfinite(length), curvature.envelope(reach, _USUAL * length), reach
    )
    book = read(ledger.Ledger, state)
    unchecked = (
        ledger.advance(book, 1, origin.cost, False, short * per_curvature),
        batch_noise.unchecked_trail(trail, move),
        tracker.unmeasured + origin.cost,
    )
    restarted = trail._replace(bend=jnp.where(overshot, 0, trail.bend))
    book, trail, unmeasured = trees.select(due, (book, restarted, tracker.unmeasured), unchecked)
    noise = Noise(level, ledger.saturating_add(noise.noisy_steps, noisy))
    changes = fields(book, trail, noise, statistics, Memory(reach, velocity))
    return (
        Coast(due, short),
        move,
        state._replace(**changes, stiffness=stiffness, unmeasured=unmeasured),
    )
