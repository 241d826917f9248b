"""Measures the curvature along the way down, or finds the way back to a finite loss."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.call import Origin, Reading
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._kronecker import preconditioner
from srkcd_optax._kronecker.descent import Descent
from srkcd_optax._kronecker.state import Parts
from srkcd_optax._stages import loops, trees

FIRST_STEPS = 10  # all are measured, because the preconditioner changes fastest at first
WARY = 2.0  # a trust above this has every step measured
SPIKE = 4.0  # so has a way down that is this many times longer than usual
SPAN = 1e-3  # of the leaves' sizes
FURTHEST = 1e-2  # the same. Over a much shorter look, rounded products pass for curvature
LOCAL = 0.5  # the most that the gradient may change over that at the start
CLOSER, TRIES = 8.0, 6


class Secant(NamedTuple):
    """The search, as far as it has got.

    Attributes:
      index: of the next try. The first `TRIES` look ahead, and as many more look back.
      done: whether the search is over.
      size: the step size of the latest look ahead.
      span: δ, which the first measurement sets.
      curvature: the estimate, for the loss over its unit.
      loss: next to the origin, or 0 if not known. The caller's `value` may be another function's.
      retreat: the multiple of the velocity to undo, if that leads to a finite loss.
      gradients: those spent.
    """

    index: jax.Array  # type: ignore[assignment]
    done: jax.Array
    size: jax.Array
    span: jax.Array
    curvature: jax.Array
    loss: jax.Array
    retreat: jax.Array
    gradients: jax.Array

    @property
    def lost(self) -> jax.Array:
        """Whether the loss is not finite here, so that there is no step to take."""
        return self.index > TRIES


def run(
    sample: Callable[[Vector], Reading], origin: Origin, descent: Descent, parts: Parts
) -> Secant:
    """`sample` is called in one place, so that the loss is compiled once."""

    def attempt(secant: Secant) -> Secant:
        point = _point(origin, descent, parts.momentum.velocity, secant)
        return _digest(origin, descent, secant, sample(point))

    return loops.while_loop(_goes_on, attempt, _begin(origin, descent, parts))


@jax.jit
def _begin(origin: Origin, descent: Descent, parts: Parts) -> Secant:
    count, curvature = parts.counters.count, parts.curvature / descent.unit
    due = (count < FIRST_STEPS) | preconditioner.turns(parts.learnt, count)
    due |= (parts.momentum.age == 0) | (curvature == 0) | (descent.trust > WARY)
    due |= parts.counters.step_size == 0  # the last update may have missed its measurement
    due |= descent.excess > SPIKE  # an unstable direction has grown, and now shows its curvature
    due |= parts.span < SPAN / 2  # the radius is no guard on so rough a loss
    span = jnp.where(parts.span > 0, parts.span, SPAN / CLOSER) / descent.length
    at_fault = jnp.where(
        descent.sound, jnp.int32(2 * TRIES), TRIES
    )  # the chain, or perhaps the point
    return Secant(
        index=jnp.where(descent.finite, 0, at_fault),
        done=descent.sound & ~(due & descent.usable & (descent.wanted > 0)),
        size=jnp.maximum(span, descent.shortest),
        span=parts.span,
        curvature=curvature,
        loss=jnp.zeros_like(span),
        retreat=jnp.zeros_like(span),
        gradients=jnp.int32(0),
    )


@jax.jit
def _goes_on(secant: Secant) -> jax.Array:
    return ~secant.done


def _retreat(secant: Secant) -> jax.Array:
    """½, 1, 2, …: a chain may have lengthened the updates, or several may have gone unseen."""
    return 2 ** (secant.index - TRIES - 1).astype(secant.span.dtype)


@jax.jit
def _point(origin: Origin, descent: Descent, velocity: Vector, secant: Secant) -> Vector:
    ahead = trees.scale(secant.size, descent.direction)
    move = trees.select(secant.index < TRIES, ahead, trees.scale(_retreat(secant), velocity))
    return stop_gradient(trees.subtract(origin.params, move))


@jax.jit
def _digest(origin: Origin, descent: Descent, secant: Secant, reading: Reading) -> Secant:
    gradient, loss = stop_gradient((reading.gradient, reading.loss))
    ahead = secant.index < TRIES
    finite = jnp.isfinite(loss) & jnp.isfinite(trees.largest(gradient))
    change = trees.scale(1 / descent.unit, trees.subtract(gradient, origin.incoming))
    changed = trees.ratio(
        norms.norm(descent.factor.from_gradient(change)), norms.length(descent.gradient)
    )
    last = (secant.size <= descent.shortest) | (secant.index == TRIES - 1)
    # A long look can end where the gradient is alike by chance, so the first one is short.
    plain = norms.norm(trees.multiply(change, descent.sizes))
    local, first = CLOSER * plain <= LOCAL, secant.span == 0
    measured = ahead & finite & (local | last | ~first)
    looked = secant.size * descent.length
    span = jnp.where(
        local, jnp.clip(trees.ratio(LOCAL * looked, plain, jnp.inf), max=FURTHEST), looked
    )
    found, old = changed / secant.size, secant.curvature
    return Secant(
        index=jnp.where(measured, secant.index, secant.index + 1),
        done=measured | (~ahead & finite) | (secant.index == 2 * TRIES - 1),
        size=jnp.where(measured, secant.size, jnp.maximum(secant.size / CLOSER, descent.shortest)),
        span=jnp.where(measured & first, span, secant.span),
        curvature=jnp.where(measured, jnp.maximum(found, jnp.sqrt(found) * jnp.sqrt(old)), old),
        loss=jnp.where(measured, loss, secant.loss),
        retreat=jnp.where(~ahead & finite, _retreat(secant), 0),
        gradients=secant.gradients + 1,
    )
