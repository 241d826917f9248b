"""A running estimate of the top curvature, from differences of gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms, rounding
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees

FALL = 0.3  # the share of the way down to a lower measurement
EARLY_STEPS = 10  # all are measured, because curvature changes fastest at first
INTERVAL = 20  # gradients between later measurements
_OVERDUE = 1000  # gradients
COLD_ITERATIONS = 6
MIN_SIGNAL = 6.0  # a difference spans this many resolutions, or more
LOCAL = 0.25  # of a plain gradient step
MAX_SHARE = 0.01  # of the parameters that it moves; a longer one would not be local
MAX_LESSON = 4.0


class Tracker(NamedTuple):
    """The state of this part.

    Attributes:
      curvature: the top curvature; 0 if it is not known.
      eigenvector: the power iteration's. Its length stores the resolution.
      unmeasured: the gradients spent since it was measured, or many if that is due.
    """

    curvature: jax.Array
    eigenvector: Vector
    unmeasured: jax.Array


class Estimate(NamedTuple):
    """The same within an update, in its objective's units.

    Attributes:
      curvature: the top curvature; 0 if it is not known.
      eigenvector: the unit vector that it was found along.
      resolution: the length of a move that rounding can hide; see `rounding`.
      cold: whether that is a mere guess.
    """

    curvature: jax.Array
    eigenvector: Vector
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


def is_bare(length: jax.Array) -> jax.Array:
    """Whether a stored eigenvector is a direction and no more, as older checkpoints have it."""
    return jnp.abs(length - 1) < 1e-3


def recall(
    tracker: Tracker, objective: PreconditionedObjective, along_gradient: Any = False
) -> Estimate:
    """The estimate that an update starts from.

    With `along_gradient`, the eigenvector is the gradient. Each batch has its own sharp
    directions, and its gradient lies along them; an eigenvector from other batches misses them.
    """
    eigenvector, stored = norms.unit(tracker.eigenvector)
    cold = ~(stored > 0) | ~(tracker.curvature > 0)
    resolution = jnp.where(is_bare(stored), 0, stored)
    return Estimate(
        jax.lax.stop_gradient(tracker.curvature) / objective.unit,
        trees.select(objective.usable & (cold | along_gradient), objective.downhill(), eigenvector),
        jnp.maximum(resolution, rounding.least_resolution(objective)),
        cold,
    )


def iterations(estimate: Estimate, due: jax.Array) -> jax.Array:
    """The gradients to spend on the power iteration."""
    return jnp.where(due, jnp.where(estimate.cold, jnp.int32(COLD_ITERATIONS), 1), 0)


def span(estimate: Estimate, objective: PreconditionedObjective) -> jax.Array:
    """How far to go along the eigenvector for a difference of gradients.

    A part of the way that a plain gradient step goes. A difference that ends on a plateau
    then makes the next one shorter. Near a minimum, far enough to stand out from rounding.
    """
    size = norms.overlap(estimate.eigenvector, objective.position())
    plain_step = trees.ratio(objective.gradient_norm, estimate.curvature)
    local = jnp.minimum(LOCAL * plain_step, MAX_SHARE * jnp.maximum(size, 1))
    blind = jnp.finfo(size.dtype).eps ** (2 / 3) * jnp.where(size > 0, size, 1)
    return jnp.maximum(jnp.where(local > 0, local, blind), MIN_SIGNAL * estimate.resolution)


def iterate(
    estimate: Estimate,
    objective: PreconditionedObjective,
    change: Vector,
    span: jax.Array,
    fall: jax.Array,
) -> Estimate:
    """One power iteration, from the gradient's `change` over `span` along the eigenvector."""
    direction, length = norms.unit(change)
    # A change that the gradient's last digit hides is not known to be any smaller.
    measured = jnp.maximum(length, jnp.finfo(length.dtype).eps * objective.gradient_norm) / span
    found = jnp.isfinite(measured)
    followed = envelope(estimate.curvature, measured, jnp.where(estimate.cold, 1, fall))
    return estimate._replace(
        curvature=jnp.where(found, followed, estimate.curvature),
        eigenvector=trees.select(found & (length > 0), direction, estimate.eigenvector),
    )


def envelope(level: jax.Array, measured: jax.Array, fall: Any = FALL) -> jax.Array:
    """Rises at once and falls slowly, so as to cover the sharper batches."""
    return jnp.maximum(measured, (1 - fall) * level + fall * measured)


def learn(estimate: Estimate, met: jax.Array, increment: Vector) -> Estimate:
    """A rejected stage that met more curvature than expected has also found its direction."""
    sharper = jnp.isfinite(met) & (met > estimate.curvature)
    # A step that has run far away overstates what the next, shorter one will meet.
    ceiling = jnp.where(estimate.curvature > 0, MAX_LESSON * estimate.curvature, jnp.inf)
    found = estimate._replace(
        curvature=jnp.minimum(met, ceiling), eigenvector=norms.unit(increment)[0]
    )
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
    eigenvector = trees.scale(estimate.resolution, estimate.eigenvector)
    unmeasured = jnp.where(measured, 0, tracker.unmeasured) + cost
    return Tracker(
        jnp.where(objective.usable, curvature, tracker.curvature),
        trees.select(objective.usable, eigenvector, tracker.eigenvector),
        jnp.where(stale, _OVERDUE, jnp.minimum(unmeasured, _OVERDUE)),
    )
