"""Extends a checked step, for one more gradient.

A Chebyshev step removes the error along high curvature and leaves the rest. Without
batch noise, its end gradient gives the curvature along it, which is enough to minimise a
quadratic model over the plane of this step and the last one. On a quadratic, that is the
conjugate gradient method with the Chebyshev step as its preconditioner.

With batch noise such a model would fit one batch, so the extension is a running average
of the steps instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges
from srkcd_optax._control.checked_step import Step, secant
from srkcd_optax._control.curvature import Estimate
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

_CONCAVE_STRETCH = 10.0
_CYCLE=6
_GATE=10.
_CRAWL=.02
_TOLJ=1e9
_TOLN=10.
_BACK=1.
_LONG_MOVE = 1e-3  # relative to the parameters
_AVERAGE_GAIN = 9.0  # what a step adds through the average, over all later steps


class Momentum(NamedTuple):
    """What a step is extended with, in x.

    Attributes:
      fitted: whether to fit the model. If not, the extension is `direction` itself.
      direction: the last step, or the average.
      bend: how much the slope rose along the last step; 0 restarts the momentum.
      reach: the longest extension that the model is trusted for.
    """

    fitted: jax.Array
    direction: Vector
    bend: jax.Array
    reach: jax.Array
    noisy: jax.Array


def averaged(velocity: Vector, step: Vector, steps: jax.Array) -> Vector:
    """Spreads a multiple of each step over a window that grows with the `steps` so far.

    Stiff directions see only the short step, and flat ones the multiple, while the
    growing window averages the noise out, as in schedule-free methods.
    """
    rate = 3 / (steps + 14)
    kept = trees.scale((1 - rate) * (1 - rate / 3), velocity)
    return trees.add_scaled(kept, jnp.minimum(_AVERAGE_GAIN * rate, 1), step)


def cycle_ends(count: jax.Array) -> jax.Array:
    return count % _CYCLE == 0


def leaps(landscape: Landscape, drift: Vector, reach: jax.Array, count: jax.Array) -> jax.Array:
    length = gauges.length(drift)
    crawls = (length < _CRAWL * gauges.length(landscape.relative(0))) & (reach < _GATE * length)
    return cycle_ends(count) & crawls & (gauges.dot(landscape.gradient, drift) < 0)


def extension(momentum: Momentum, landscape: Landscape, estimate: Estimate, step: Step) -> Vector:
    own, previous = step.displacement, momentum.direction
    change = trees.subtract(step.gradient, landscape.gradient)
    bend, coupling = gauges.dot(own, change), gauges.dot(previous, change)

    # The 2x2 system, with each row divided by its diagonal to keep products in range.
    alone = trees.ratio(-gauges.dot(landscape.gradient, own), bend, _CONCAVE_STRETCH)
    previous_alone = trees.ratio(-gauges.dot(landscape.gradient, previous), momentum.bend)
    upper, lower = trees.ratio(coupling, bend), trees.ratio(coupling, momentum.bend)
    determinant = 1 - upper * lower
    independent = determinant > jnp.finfo(determinant.dtype).eps ** 0.5
    convex = (bend > 0) & (momentum.bend > 0) & independent
    stretch = jnp.where(convex, trees.ratio(alone - upper * previous_alone, determinant), alone)
    weight = jnp.where(convex, trees.ratio(previous_alone - lower * alone, determinant), 0)

    best = trees.add_scaled(trees.scale(stretch - 1, own), weight, previous)
    allowed = jnp.maximum(momentum.reach, 2 * gauges.length(own))
    best = trees.scale(jnp.minimum(trees.ratio(allowed, gauges.length(best)), 1), best)
    # Weights that are fitted to rounding errors would blow up a derivative through the run.
    best = trees.select(landscape.steepness > estimate.rounding, best, jax.lax.stop_gradient(best))
    return trees.select(momentum.fitted, best, previous)


def accepts(
    momentum: Momentum,
    landscape: Landscape,
    estimate: Estimate,
    step: Step,
    gradient: Vector,
    loss: jax.Array,
) -> jax.Array:
    """Judges the extension `step.increment` by the gradient and the loss at its end."""
    met, change = secant(step.gradient, gradient, step.increment, estimate.resolution)
    # A long move can cross a ridge and end on a plateau, where both slopes look harmless.
    rise = (loss - step.loss) / landscape.unit + _chain_change(landscape, step.increment)
    is_long = gauges.length(step.increment) > _LONG_MOVE * gauges.length(landscape.relative(0))
    visible = 1e-4 * jnp.abs(loss) / landscape.unit + estimate.rounding * estimate.resolution
    promised = jnp.abs(gauges.dot(step.gradient, step.increment))
    allowed = jnp.where(momentum.fitted, _BACK*promised, jnp.where(momentum.noisy, jnp.inf, _TOLJ*promised+_TOLN*estimate.rounding * estimate.resolution))
    sound = (change <= allowed) & ~(is_long & (loss != step.loss) & (rise > visible + allowed)) & (momentum.fitted | (met <= step.bearable))
    return jnp.isfinite(loss) & jnp.isfinite(change) & sound


def next_reach(reach: jax.Array, move: Vector, extended: jax.Array) -> jax.Array:
    """The lengths of conjugate steps vary widely, so a short one does not shrink it."""
    length = gauges.length(move)
    return jnp.where(extended, jnp.maximum(reach, 2 * length), length / 4)


def _chain_change(landscape: Landscape, x: Vector) -> Any:
    """What the chain's share of the stage gradient adds to the loss along x."""
    if landscape.origin.gradient is None:
        return 0
    own = landscape.from_gradient(landscape.origin.gradient)
    return gauges.dot(trees.subtract(landscape.gradient, own), x)
