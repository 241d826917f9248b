"""Nesterov's momentum on whole steps, and its guards.

The caller's parameters are the look-ahead point, so the next gradient tells how the
momentum has done, at no cost.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges, ledger
from srkcd_optax._control.checked_step import SAFETY
from srkcd_optax._stages import trees

# Momentum turns a step unstable that multiplies a direction by less than -1/3. At a
# damping of 2, more stages than one never do.
ONE_STAGE = 4 / 3 / SAFETY
_RAMP = 3  # the weight is at most k / (k + this), k steps after a restart
_LONGEST = 3.0  # times the usual memory, where curvature keeps the steps short
_UPHILL = 0.25  # of the descent that the steps promised
_PERSISTENT = 0.7  # of the same
_ALARMS = 2  # in a row; one may be an odd batch
_CLIMB = 0.1  # the cosine between the gradient and the velocity
_CLIMBS = 16  # in a row
_SURGE = math.log(10)
_GIVE_WAY = math.log(3)  # after a surge, since the loss may truly have become steeper
_CALM_FALL, _CALM_RISE = 0.02, 0.002
_RECOVERY = 1.005
_MOST_CAUTIOUS = 1 / 64  # or steep batches that keep coming would stop the run


class Memory(NamedTuple):
    """The fields of the state; see `KroneckerState`."""

    velocity: Vector
    age: jax.Array
    promised: jax.Array
    alarms: jax.Array
    calm: jax.Array
    caution: jax.Array


class Review(NamedTuple):
    """Whether the momentum went badly wrong, and whether the loss falls as steeply along it."""

    alarmed: jax.Array
    persistent: jax.Array


def start(params: Any) -> Memory:
    whole, real = jnp.int32, trees.scalar_dtype(params)
    zeros = (jnp.zeros((), dtype) for dtype in (whole, real, whole, real))
    return Memory(trees.working_zeros(params), *zeros, jnp.ones((), real))  # type: ignore[call-arg]


def review(
    memory: Memory, gradient: Vector, steepness: jax.Array, count: jax.Array
) -> tuple[Memory, Review]:
    """Restarts if the velocity points uphill, or the gradient has grown tenfold.

    The first is what overshooting looks like. Near a minimum it is too gentle to tell by
    the promises, which remember steeper times, and shows as a steady climb. The second is
    what momentum does when it feeds on batch noise, so it also makes the next hundred steps
    or so shorter.
    """
    slope = gauges.dot(gradient, memory.velocity)
    kept = trees.ratio(-slope, memory.promised)
    excess = jnp.log(steepness) - memory.calm
    excess = jnp.where(jnp.isfinite(excess), excess, 0)
    surges = (excess > _SURGE) & (count > 0)
    loud = surges | (kept < -_UPHILL)
    climbs = slope > _CLIMB * steepness * gauges.length(memory.velocity)
    climbed = jnp.where(climbs, jnp.minimum(memory.alarms, 0) - 1, 0)
    alarms = jnp.where(loud, jnp.maximum(memory.alarms, 0) + 1, climbed)
    alarmed = alarms >= _ALARMS
    restarts = alarmed | (alarms <= -_CLIMBS)
    rate = jnp.where(excess > 0, _CALM_RISE, _CALM_FALL).astype(excess.dtype)
    rate = jnp.maximum(rate, 1 / (1 + count.astype(excess.dtype)) ** 2)
    surged, leap = alarmed & surges, jnp.maximum(_GIVE_WAY, excess - _SURGE)
    caution = jnp.where(surged, memory.caution / 2, _RECOVERY * memory.caution)
    memory = memory._replace(
        age=jnp.where(restarts, 0, memory.age),
        alarms=jnp.where(restarts, 0, alarms),
        calm=memory.calm + jnp.where(surged, leap, rate * excess),
        caution=jnp.clip(caution, _MOST_CAUTIOUS, 1),
    )
    return memory, Review(alarmed, (kept > _PERSISTENT) & (memory.age > _RAMP))


def weight(memory: Memory, usual: jax.Array, slack: jax.Array) -> jax.Array:
    """`slack` is below 1 where curvature allows less than the step that was wanted."""
    age = memory.age.astype(usual.dtype)
    return jnp.minimum(usual ** jnp.clip(slack, 1 / _LONGEST, 1), age / (age + _RAMP))


def advance(
    memory: Memory, weight: jax.Array, step: Vector, gradient: Vector, accepted: jax.Array
) -> tuple[Vector, Memory]:
    """Returns the update for an `accepted` step. Anything else ends the momentum."""
    velocity = trees.add_scaled(step, weight, memory.velocity)
    promised = weight * memory.promised - gauges.dot(gradient, step)
    return trees.add_scaled(step, weight, velocity), memory._replace(
        velocity=trees.select(accepted, velocity, memory.velocity),
        age=jnp.where(accepted, ledger.saturating_add(memory.age, 1), 0),
        promised=jnp.where(accepted & jnp.isfinite(promised), promised, 0),
    )
