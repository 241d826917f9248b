"""A running estimate of the top curvature, from differences of gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges, rounding
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import directions, trees

FALL = 0.3  # the share of the way down to a lower measurement
EARLY_STEPS = 10  # all are measured, because curvature changes fastest at first
INTERVAL = 20  # gradients between later measurements
_OVERDUE = 1000  # gradients
_COLD_ITERATIONS = 6
_MIN_SIGNAL = 6.0  # a difference spans this many resolutions, or more
_MAX_SHARE = 0.01  # of the parameters that it moves; a longer one would not be local
_MAX_LESSON = 4.0


class Tracker(NamedTuple):
    """The fields of the state. The probe's length stores the resolution."""

    curvature: jax.Array
    probe: Vector
    unmeasured: jax.Array


class Estimate(NamedTuple):
    """The same within an update, in its landscape's units.

    Attributes:
      curvature: the top curvature; 0 if it is not known.
      probe: the unit vector that it was found along.
      resolution: the length of a move that rounding can hide; see `rounding`.
      cold: whether the probe is a mere guess.
    """

    curvature: jax.Array
    probe: Vector
    resolution: jax.Array
    cold: jax.Array

    @property
    def rounding(self) -> jax.Array:
        """A bound on a gradient's rounding error."""
        return self.curvature * self.resolution


def start(params: Any) -> Tracker:
    zero = jnp.zeros((), trees.scalar_dtype(params))
    return Tracker(zero, trees.working_zeros(params), jnp.zeros((), jnp.int32))


def is_due(tracker: Tracker, count: jax.Array) -> jax.Array:
    return (count < EARLY_STEPS) | (tracker.unmeasured >= INTERVAL)


def forget(tracker: Tracker, now: jax.Array) -> Tracker:
    return tracker._replace(
        curvature=jnp.where(now, 0, tracker.curvature),
        unmeasured=jnp.where(now, _OVERDUE, tracker.unmeasured),
    )


def is_bare(probe_length: jax.Array) -> jax.Array:
    """Whether a stored probe is a direction and no more, as older checkpoints have it."""
    return jnp.abs(probe_length - 1) < 1e-3


def recall(tracker: Tracker, landscape: Landscape, along_gradient: Any = False) -> Estimate:
    """The estimate that an update starts from.

    With `along_gradient`, the probe is the gradient. Each batch has its own sharp
    directions, and its gradient lies along them; a probe from other batches misses them.
    """
    probe, stored = gauges.unit(tracker.probe)
    cold = ~(stored > 0) | ~(tracker.curvature > 0)
    downhill = trees.scale(-trees.ratio(1, landscape.steepness), landscape.gradient)
    downhill = jax.lax.stop_gradient(downhill)
    # The gradient leans towards high curvature; noise, half as long, covers what it lacks.
    noise = directions.uniform_like(0, probe)
    guess = trees.add_scaled(downhill, (0.75 / trees.size(probe)) ** 0.5, noise)
    chosen = trees.select(cold, guess, trees.select(along_gradient, downhill, probe))
    resolution = jnp.where(is_bare(stored), 0, stored)
    return Estimate(
        jax.lax.stop_gradient(tracker.curvature) / landscape.unit,
        gauges.unit(trees.select(landscape.usable, chosen, probe))[0],
        jnp.maximum(resolution, rounding.least_resolution(landscape, downhill)),
        cold,
    )


def iterations(estimate: Estimate, due: jax.Array) -> jax.Array:
    """The gradients to spend on the power iteration."""
    return jnp.where(due, jnp.where(estimate.cold, jnp.int32(_COLD_ITERATIONS), 1), 0)


def span(
    estimate: Estimate, landscape: Landscape, longest_move: jax.Array | None = None
) -> jax.Array:
    """How far to go along the probe for a difference of gradients.

    As far as a plain gradient step goes, because that is the curvature which the step
    will meet. Near a minimum, far enough to stand out from rounding.
    """
    size = gauges.overlap(estimate.probe, landscape.relative(0))
    shortest = gauges.overlap(estimate.probe, landscape.relative(0.5))
    shortest = jnp.where(size > 0, shortest, jnp.finfo(size.dtype).eps ** 0.5)
    plain_step = trees.ratio(landscape.steepness, estimate.curvature)
    local = jnp.minimum(plain_step, _MAX_SHARE * jnp.maximum(size, 1))
    shortest = jnp.where((size > 0) | (local == 0), shortest, 0)
    wanted = jnp.maximum(local, shortest)
    if longest_move is not None:
        moved = gauges.length(landscape.metric.to_move(estimate.probe))
        wanted = jnp.where(
            (longest_move > 0) & (wanted * moved > longest_move), longest_move / moved, wanted
        )
    return jnp.maximum(wanted, _MIN_SIGNAL * estimate.resolution)


def iterate(
    estimate: Estimate, landscape: Landscape, change: Vector, span: jax.Array, fall: jax.Array
) -> Estimate:
    """One power iteration, from the gradient's `change` over `span` along the probe."""
    probe, length = gauges.unit(change)
    # A change that the gradient's last digit hides is not known to be any smaller.
    measured = jnp.maximum(length, jnp.finfo(length.dtype).eps * landscape.steepness) / span
    found = jnp.isfinite(measured)
    followed = envelope(estimate.curvature, measured, jnp.where(estimate.cold, 1, fall))
    return estimate._replace(
        curvature=jnp.where(found, followed, estimate.curvature),
        # At the edge of the loss's domain, the other side may do.
        probe=trees.select(found & (length > 0), probe, trees.scale(-1, estimate.probe)),
    )


def envelope(level: jax.Array, measured: jax.Array, fall: Any = FALL) -> jax.Array:
    """Rises at once and falls slowly, so as to cover the sharper batches."""
    return jnp.maximum(measured, (1 - fall) * level + fall * measured)


def learn(estimate: Estimate, met: jax.Array, increment: Vector) -> Estimate:
    """A rejected stage that met more curvature than expected has also found its direction."""
    sharper = jnp.isfinite(met) & (met > estimate.curvature)
    # A step that has run far away overstates what the next, shorter one will meet.
    ceiling = jnp.where(estimate.curvature > 0, _MAX_LESSON * estimate.curvature, jnp.inf)
    found = estimate._replace(curvature=jnp.minimum(met, ceiling), probe=gauges.unit(increment)[0])
    return trees.select(sharper, found, estimate)


def advance(
    tracker: Tracker,
    landscape: Landscape,
    estimate: Estimate,
    measured: jax.Array,
    cost: jax.Array,
    stale: jax.Array,
) -> Tracker:
    """Stores an update's estimate. If it is `stale`, the next update measures."""
    curvature = jnp.minimum(
        estimate.curvature * landscape.unit, jnp.finfo(landscape.unit.dtype).max
    )
    probe = trees.scale(estimate.resolution, estimate.probe)
    unmeasured = jnp.where(measured, 0, tracker.unmeasured) + cost
    return Tracker(
        jnp.where(landscape.usable, curvature, tracker.curvature),
        trees.select(landscape.usable, probe, tracker.probe),
        jnp.where(stale, _OVERDUE, jnp.minimum(unmeasured, _OVERDUE)),
    )
