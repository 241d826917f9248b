"""Nesterov's momentum on whole steps, with adaptive restart, and the trust in their length.

The caller's parameters are the look-ahead point, so the next gradient tells how the
momentum has done, at no cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import counters
from srkcd_optax._stages import trees

RAMP = 3  # the weight is at most k / (k + this), k steps after a restart
USUAL_COSINE = 0.006
MOST_SHORTENED, LENGTHENED = 4.0, 3.0  # factors on the memory
ALIGNED = 0.5  # a cosine
REVERSALS, STRAIGHT_STEPS = 2, 4  # in a row
GROW, SHRINK, RELAX = 1.3, 0.5, 0.9


class Momentum(NamedTuple):
    """The state of this part.

    Attributes:
      velocity: the weighted sum of the steps.
      age: the steps since the last restart.
      streak: the latest steps in a row that went on straight; negative, that turned back.
      trust: a factor on the step.
    """

    velocity: Vector
    age: jax.Array
    streak: jax.Array
    trust: jax.Array


def start(params: Any) -> Momentum:
    age, streak = (jnp.zeros((), jnp.int32) for _ in range(2))
    trust = jnp.ones((), trees.scalar_dtype(params))
    return Momentum(trees.working_zeros(params), age, streak, trust)


def review(momentum: Momentum, heading: jax.Array, known: jax.Array, drifts: jax.Array) -> Momentum:
    """`heading` is the cosine between the velocity and the way down, if that is `known`."""
    longer = counters.saturating_add(jnp.maximum(momentum.streak, 0), 1)
    streak = jnp.where(heading < -ALIGNED, jnp.minimum(momentum.streak, 0) - 1, 0)
    streak = jnp.where(heading > ALIGNED, longer, streak)
    momentum = momentum._replace(streak=jnp.where(known, streak, momentum.streak))
    restarts = (momentum.streak <= -REVERSALS) | drifts
    return _set_back(momentum._replace(age=jnp.where(restarts, 0, momentum.age)), restarts)


def weight(
    momentum: Momentum, usual: jax.Array, cosine: jax.Array, by_radius: jax.Array
) -> jax.Array:
    """`cosine` is that between the gradient and the step.

    Where it is small, steps run along a valley's floor and may add up. Where it is not, they
    run across the loss's contours, and their sum would be a long random walk there. Steps
    that curvature has cut short need more of each other to get as far.
    """
    age, usual = momentum.age.astype(usual.dtype), jax.lax.stop_gradient(usual)
    power = jnp.where(by_radius, jnp.clip(cosine / USUAL_COSINE, 1, MOST_SHORTENED), 1 / LENGTHENED)
    return jnp.minimum(usual**power, age / (age + RAMP))


def advance(
    momentum: Momentum,
    weight: jax.Array,
    step: Vector,
    taken: jax.Array,
    failed: jax.Array,
    may_grow: jax.Array,
    waits: jax.Array,
) -> tuple[Vector, Momentum]:
    """Also returns the move, if the step is `taken`. If not, it restarts unless it `waits`."""
    velocity = trees.add_scaled(step, weight, momentum.velocity)
    grows = taken & may_grow & (momentum.streak >= STRAIGHT_STEPS)
    relaxed, kept_age = momentum.trust**RELAX, jnp.where(waits, momentum.age, 0)
    following = momentum._replace(
        velocity=trees.select(taken, velocity, momentum.velocity),
        age=jnp.where(taken, counters.saturating_add(momentum.age, 1), kept_age),
        trust=jnp.where(grows, trees.invertible(GROW * momentum.trust), relaxed),
    )
    return trees.add_scaled(step, weight, velocity), _set_back(following, failed)


def _set_back(momentum: Momentum, now: jax.Array) -> Momentum:
    return momentum._replace(
        streak=jnp.where(now, 0, momentum.streak),
        trust=jnp.where(now, SHRINK * jnp.minimum(momentum.trust, 1), momentum.trust),
    )
