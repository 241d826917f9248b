"""A running estimate of the top curvature, from differences of gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms, rounding
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import directions, trees

FALL = 0.3  # the share of the way down to a lower measurement
EARLY_STEPS = 10  # all are measured, because curvature changes fastest at first
INTERVAL = 20  # gradients between later measurements
_OVERDUE = 1000  # gradients
_COLD_ITERATIONS = 6
_MIN_SIGNAL = 6.0  # a difference spans this many resolutions, or more
_LOCAL = 0.25  # of a plain gradient step
_MAX_SHARE = 0.01  # of the parameters that it moves; a longer one would not be local
MAX_LESSON = 4.0
_WIDER = 4.0  # than the power iteration's span, because short rows drown in rounding first


class Tracker(NamedTuple):
    """The fields of the state. The probe's length stores the resolution."""

    curvature: jax.Array
    probe: Vector
    unmeasured: jax.Array


class Estimate(NamedTuple):
    """The same within an update, in its objective's units.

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


class Response(NamedTuple):
    """The gradient's `change` over a move of `span` in each entry, with random signs."""

    change: Vector
    span: jax.Array


def start(params: Any) -> Tracker:
    zero = jnp.zeros((), trees.scalar_dtype(params))
    return Tracker(zero, trees.working_zeros(params), jnp.zeros((), jnp.int32))


def is_due(tracker: Tracker, count: jax.Array) -> jax.Array:
    return (count < EARLY_STEPS) | (tracker.unmeasured >= INTERVAL)


def is_bare(probe_length: jax.Array) -> jax.Array:
    """Whether a stored probe is a direction and no more, as older checkpoints have it."""
    return jnp.abs(probe_length - 1) < 1e-3


def recall(
    tracker: Tracker, objective: PreconditionedObjective, along_gradient: Any = False
) -> Estimate:
    """The estimate that an update starts from.

    With `along_gradient`, the probe is the gradient. Each batch has its own sharp
    directions, and its gradient lies along them; a probe from other batches misses them.
    """
    probe, stored = norms.unit(tracker.probe)
    cold = ~(stored > 0) | ~(tracker.curvature > 0)
    downhill = trees.scale(-trees.ratio(1, objective.gradient_norm), objective.gradient)
    downhill = jax.lax.stop_gradient(downhill)
    # The gradient leans towards high curvature; noise, half as long, covers what it lacks.
    noise = directions.uniform_like(0, probe)
    guess = trees.add_scaled(downhill, (0.75 / trees.size(probe)) ** 0.5, noise)
    chosen = trees.select(cold, guess, trees.select(along_gradient, downhill, probe))
    resolution = jnp.where(is_bare(stored), 0, stored)
    return Estimate(
        jax.lax.stop_gradient(tracker.curvature) / objective.unit,
        norms.unit(trees.select(objective.usable, chosen, probe))[0],
        jnp.maximum(resolution, rounding.least_resolution(objective, downhill)),
        cold,
    )


def iterations(estimate: Estimate, due: jax.Array) -> jax.Array:
    """The gradients to spend on the power iteration."""
    return jnp.where(due, jnp.where(estimate.cold, jnp.int32(_COLD_ITERATIONS), 1), 0)


def span(estimate: Estimate, objective: PreconditionedObjective) -> jax.Array:
    """How far to go along the probe for a difference of gradients.

    A part of the way that a plain gradient step goes. A difference that ends on a plateau
    then makes the next one shorter. Near a minimum, far enough to stand out from rounding.
    """
    size = norms.overlap(estimate.probe, objective.relative(0))
    shortest = norms.overlap(estimate.probe, objective.relative(2 / 3))
    shortest = jnp.where(size > 0, shortest, jnp.finfo(size.dtype).eps ** 0.5)
    plain_step = trees.ratio(objective.gradient_norm, estimate.curvature)
    local = jnp.minimum(_LOCAL * plain_step, _MAX_SHARE * jnp.maximum(size, 1))
    shortest = jnp.where((size > 0) | (local == 0), shortest, 0)
    wanted = jnp.maximum(local, shortest)
    return jnp.maximum(wanted, _MIN_SIGNAL * estimate.resolution)


def random_move(
    objective: PreconditionedObjective, estimate: Estimate, seed: jax.Array
) -> tuple[jax.Array, Vector]:
    """A move along random signs, for a `Response`: its size in each entry, and the move."""
    spread = _WIDER * span(estimate, objective) / trees.size(estimate.probe) ** 0.5
    size = jnp.maximum(spread, 3 * estimate.resolution)
    return size, trees.scale(size, directions.signs_like(seed, estimate.probe))


def iterate(
    estimate: Estimate,
    objective: PreconditionedObjective,
    change: Vector,
    span: jax.Array,
    fall: jax.Array,
) -> Estimate:
    """One power iteration, from the gradient's `change` over `span` along the probe."""
    probe, length = norms.unit(change)
    # A change that the gradient's last digit hides is not known to be any smaller.
    measured = jnp.maximum(length, jnp.finfo(length.dtype).eps * objective.gradient_norm) / span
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
    ceiling = jnp.where(estimate.curvature > 0, MAX_LESSON * estimate.curvature, jnp.inf)
    found = estimate._replace(curvature=jnp.minimum(met, ceiling), probe=norms.unit(increment)[0])
    return trees.select(sharper, found, estimate)


def advance(
    tracker: Tracker,
    objective: PreconditionedObjective,
    estimate: Estimate,
    measured: jax.Array,
    cost: jax.Array,
    stale: jax.Array,
) -> Tracker:
    """Stores an update's estimate. If it is `stale`, the next update measures."""
    curvature = jnp.minimum(
        estimate.curvature * objective.unit, jnp.finfo(objective.unit.dtype).max
    )
    probe = trees.scale(estimate.resolution, estimate.probe)
    unmeasured = jnp.where(measured, 0, tracker.unmeasured) + cost
    return Tracker(
        jnp.where(objective.usable, curvature, tracker.curvature),
        trees.select(objective.usable, probe, tracker.probe),
        jnp.where(stale, _OVERDUE, jnp.minimum(unmeasured, _OVERDUE)),
    )
