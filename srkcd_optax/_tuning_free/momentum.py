"""Chooses what a step is extended with.

Without batch noise, it is the last step, with weights that `extrapolation` fits. That crawls
along a valley that is narrow and curved, and whose floor is flatter than rounding lets the
fit see. So once a cycle, a crawl is extended by a leap: the whole cycle's move once more.

With batch noise, the weights would fit one batch. The extrapolation is an average instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.plan import Plan
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees
from srkcd_optax._tuning_free.batch_noise import Trail
from srkcd_optax._tuning_free.extrapolation import Momentum

_AVERAGE_GAIN = 9.0  # what a step adds through the average, over all later steps
_BLUR = 0.3  # of the rounding bound in one direction: a slope within it may be downhill
_CYCLE = 6  # updates
_CRAWL = 0.01  # a cycle's move, relative to the parameters
_SPARE_REACH = 10.0  # in cycles' moves; with more, it is not the fit that holds the steps back


class Memory(NamedTuple):
    """The fields of the state.

    Attributes:
      reach: the longest move that is trusted: an extrapolation, or under noise a plain step.
      velocity: the cycle's move so far, or under noise the average.
    """

    reach: jax.Array
    velocity: Vector


def start(params: Any) -> Memory:
    return Memory(jnp.zeros((), trees.scalar_dtype(params)), trees.working_zeros(params))


class Weights(NamedTuple):
    """The average becomes `old` times itself, plus `new` times the step."""

    old: jax.Array
    new: jax.Array


def weights(steps: jax.Array, averages: jax.Array, continues: jax.Array) -> Weights:
    """Spreads a multiple of each step over a window that grows with the `steps` so far.

    Stiff directions see only the short step, and flat ones the multiple, while the
    growing window averages the noise out, as in schedule-free methods.
    """
    rate = 3 / (steps + 14)
    return Weights(
        old=jnp.where(averages & continues, (1 - rate) * (1 - rate / 3), 0),
        new=jnp.where(averages, jnp.minimum(_AVERAGE_GAIN * rate, 1), 0),
    )


def carried(step: Vector, velocity: Vector, weights: Weights) -> Vector:
    """The step plus the new average."""
    return trees.add_scaled(trees.scale(1 + weights.new, step), weights.old, velocity)


def averaged(move: Vector, velocity: Vector, weights: Weights) -> Vector:
    """The new average, from what `carried` gave. The step alone is never stored."""
    old, new = (weight / (1 + weights.new) for weight in weights)
    return trees.add_scaled(trees.scale(old, velocity), new, move)


def recall(
    memory: Memory,
    trail: Trail,
    objective: PreconditionedObjective,
    rounding: jax.Array,
    noisy: jax.Array,
    count: jax.Array,
) -> Momentum:
    velocity = objective.preconditioner.from_move(memory.velocity)
    length = norms.length(velocity)
    crawls = length < _CRAWL * norms.length(objective.relative(0))
    blur = _BLUR * rounding * length / trees.size(velocity) ** 0.5
    downhill = norms.dot(objective.gradient, velocity) < blur
    leaps = (count % _CYCLE == 0) & crawls & downhill & (memory.reach < _SPARE_REACH * length)
    fitted = ~noisy & ~leaps
    direction = trees.select(fitted, objective.preconditioner.from_move(trail.previous), velocity)
    return Momentum(fitted, direction, trail.bend / objective.unit, memory.reach)


def advance(
    memory: Memory, plan: Plan, outcome: Outcome, noisy: jax.Array, count: jax.Array
) -> tuple[Memory, jax.Array]:
    """Also returns whether the update was a leap."""
    if not isinstance(plan.momentum, Momentum):
        return memory, jnp.array(False)
    fitted = plan.momentum.fitted
    keeps = jnp.where(noisy, outcome.extended & ~outcome.rejected, count % _CYCLE != 0)
    velocity = trees.select(keeps, memory.velocity, trees.zeros_like(memory.velocity))
    following = Memory(
        reach=jnp.where(fitted & jnp.isfinite(outcome.reach), outcome.reach, memory.reach),
        velocity=trees.select(noisy, velocity, trees.add(velocity, outcome.move)),
    )
    return following, ~noisy & ~fitted
