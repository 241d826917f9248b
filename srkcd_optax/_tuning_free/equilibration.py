"""The diagonal preconditioner, and its two ways to learn.

Its state is `mean_square`, with entries m whose mean is about 1. It
divides each entry of the gradient by √m.
"""

import functools

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import curvature, norms
from srkcd_optax._engine.curvature import Response
from srkcd_optax._engine.norms import entrywise
from srkcd_optax._engine.plan import Plan
from srkcd_optax._engine.preconditioned import Diagonal, PreconditionedObjective
from srkcd_optax._stages import loops, trees
from srkcd_optax._tuning_free.state import Parts

# From gradients.
MEMORY = 100  # steps
FLOOR = 0.01  # added to each squared gradient
# From the Hessian's rows.
RATE = 0.1  # of learning, in the long run
WARM = 10.0  # updates after which the rate has fallen from 1 to 1/2
LOPSIDED = 0.01  # a row's square below this share of the mean is put right geometrically
ROOM = 10.0  # the sum over all entries of a plain step, each relative to its parameter
DOUBTFUL_BOOST = 1e4  # the most for a gradient that may be rounding error
STEADY = 0.01  # a gradient that the random move changes by less than this share is not


def _mean(vector: Vector) -> jax.Array:
    return trees.total(stop_gradient(vector)) / trees.size(vector)


def normalised(parts: Parts) -> Parts:
    """Brings a fresh state, or an older checkpoint's raw mean of squares, to a mean of 1."""
    mean, tracker = _mean(parts.mean_square), parts.tracker
    sound, known = jnp.abs(mean - 1) < 0.1, (mean > 0) & (mean < jnp.inf)
    scaled = trees.scale(trees.ratio(1, mean), parts.mean_square)
    redone = entrywise(lambda m: jnp.where(known, m + FLOOR, 1), scaled)
    factor = jnp.where(sound, 1, jnp.where(known, jnp.sqrt(stop_gradient(mean)), 0))
    return parts._replace(
        mean_square=trees.select(sound, parts.mean_square, redone),
        tracker=tracker._replace(curvature=factor * tracker.curvature),
        stiffness=jnp.where(factor > 0, parts.stiffness, 1),
    )


def diagonal(mean_square: Vector) -> Diagonal:
    return Diagonal(entrywise(lambda m: jnp.sqrt(jax.lax.rsqrt(m)), mean_square))


def precondition(mean_square: Vector, gradient: Vector) -> Vector:
    """C Cᵀ gradient, without the second root that `diagonal` takes."""
    return trees.multiply(gradient, entrywise(jax.lax.rsqrt, mean_square))


def average(mean_square: Vector, gradient: Vector, inverse: jax.Array, count: jax.Array) -> Vector:
    """Learns from a noisy gradient, as Adam does. `inverse` is that of its length.

    Only its direction counts, so no square overflows, and no steep start is remembered.
    """
    weight = 1 / jnp.clip(count, 1, MEMORY).astype(inverse.dtype)
    scaled = trees.scale(trees.size(gradient) ** 0.5 * inverse, gradient)
    change = entrywise(lambda m, g: g**2 + FLOOR - m, mean_square, scaled)
    return trees.add_scaled(mean_square, weight, change)


def is_due(tracker: curvature.Tracker, count: jax.Array) -> jax.Array:
    """Whether to measure a response: at first always, then in turns with the curvature."""
    halfway = ~curvature.is_due(tracker, count) & (tracker.unmeasured >= curvature.INTERVAL // 2)
    return halfway | (count < curvature.EARLY_STEPS)


def advance(
    mean_square: Vector, plan: Plan, response: Response | None, count: jax.Array
) -> tuple[Vector, jax.Array]:
    """Also returns whether the preconditioner has changed."""
    if response is None or plan.measures_response is None:
        return mean_square, jnp.array(False)
    learns = plan.measures_response & plan.objective.usable
    learn = functools.partial(_equilibrate, plan.objective, response, count)
    return loops.when(learns, learn, mean_square), learns


def _equilibrate(
    objective: PreconditionedObjective, response: Response, count: jax.Array, mean_square: Vector
) -> Vector:
    """Learns from the gradient's `response` to random signs, without batch noise.

    An entry's mean squared response is the squared length of its row of the Hessian in
    x. The preconditioner moves towards making those equal. Where they are, the parameters'
    units no longer matter; the gradients' root mean square only halves their effect.
    """
    # A flat row, such as a saturated unit's, is boosted only until it fills its share of the room.
    size = trees.size(response.change)
    typical = jnp.maximum(objective.room() / size**0.5, 1)
    filling = entrywise(
        lambda step, w: size / ROOM * step / jnp.maximum(w, typical.astype(w.dtype)),
        objective.preconditioner.to_move(objective.gradient),
        objective.origin.params,
    )
    rows, length = norms.unit(
        entrywise(jnp.add, trees.scale(1 / response.span, response.change), filling)
    )
    region = objective.origin.region
    # Held entries have no row, and must not fall behind the others for that.
    counted = size if region is None else sum(jnp.sum(f, dtype=length.dtype) for f in region.free)
    rows = trees.scale(counted**0.5, rows)
    rate = jnp.maximum(WARM / (count.astype(length.dtype) + WARM + 0.2), RATE)

    def rescaled(m: jax.Array, row: jax.Array) -> jax.Array:
        weight = rate.astype(m.dtype)
        boost = jnp.minimum(row / LOPSIDED**0.5, 1) ** (2 * weight)
        return jnp.where(row > 0, m * (1 + weight * (row**2 - 1)) * boost, m)

    found = entrywise(rescaled, mean_square, rows)
    found = trees.scale(1 / _mean(found), found)
    found = _floored(found, objective, response.change)
    return trees.select(jnp.isfinite(length), found, mean_square)


def _floored(mean_square: Vector, objective: PreconditionedObjective, change: Vector) -> Vector:
    """Limits the boost of a parameter whose gradient may be rounding error alone.

    A bias before a batch norm has such a gradient, and would wander off without end. The
    limit gives way for a parameter that is much larger than the stiff ones, and for one
    whose gradient the random move's `change` left as it was, as rounding would not have.
    """
    params = objective.origin.params
    stiff = norms.norm(entrywise(lambda m, w: jnp.sqrt(m) * w, mean_square, params))
    sizes = trees.scale(trees.size(params) ** 0.5 / trees.invertible(stiff), params)

    def floored(m: jax.Array, size: jax.Array, change: jax.Array, slope: jax.Array) -> jax.Array:
        doubtful = (1 / DOUBTFUL_BOOST / jnp.maximum(size, 1) ** 2) ** 2
        floor = jnp.where(change < STEADY * slope, 0, doubtful)
        return jnp.maximum(jnp.maximum(m, floor), jnp.finfo(m.dtype).tiny ** 0.9)

    return entrywise(floored, mean_square, sizes, change, objective.gradient)
