"""Notices batch noise, and overshoot behind a chain, by looking back along the last update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import carry, curvature, norms
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees

THRESHOLD = 0.2
DECAY_STEPS = 300


class Noise(NamedTuple):
    """From 0 to 1, how much successive batches disagree, and the steps in which they have."""

    level: jax.Array
    steps: jax.Array

    @property
    def is_high(self) -> jax.Array:
        return self.level > THRESHOLD

    @property
    def age(self) -> jax.Array:
        """Starts at 1, and in the long run grows in proportion to the steps."""
        return 1 + self.steps.astype(self.level.dtype) / DECAY_STEPS


class LastStep(NamedTuple):
    """The numbers are 0 unless it was checked.

    Attributes:
      move: the last checked update, or the sum of the unchecked ones since.
      slope: the loss's own gradient dotted with it, where it began.
      incoming_slope: the same for the incoming update, if the batches agreed.
      position: if they did not, the parameters there dotted with it plus the velocity.
      slope_change: how much either rose along it.
    """

    move: Vector
    slope: jax.Array
    incoming_slope: jax.Array
    position: jax.Array
    slope_change: jax.Array


def start(params: Any) -> tuple[Noise, LastStep]:
    level, *slopes = (jnp.zeros((), trees.scalar_dtype(params)) for _ in range(5))
    return Noise(level, jnp.zeros((), jnp.int32)), LastStep(trees.working_zeros(params), *slopes)


def look_back(
    level: jax.Array, carried: jax.Array, last: LastStep, velocity: Vector, origin: Origin
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The new level of noise, whether the chain made the last step overshoot, and `carried`.

    It compares two batches' slopes along that step, at the point where it ended. The
    difference, as a share of the slope that the step began with, is 0 for a full batch
    and near 1 for a step that only fitted its own batch.
    """

    def compare() -> tuple[jax.Array, jax.Array, jax.Array]:
        incoming = norms.dot(origin.incoming, last.move)
        own = incoming if origin.gradient is None else norms.dot(origin.gradient, last.move)
        if origin.region is not None:  # the step may have ended on a bound
            hidden = norms.dot(origin.region.hidden, last.move)
            incoming, own = incoming + hidden, own + hidden
        share = jnp.abs((own - last.slope - last.slope_change) / last.slope)
        found = curvature.envelope(level, jnp.minimum(share, 1))
        # Weight decay or momentum moves the chain's share of the slope. A step long enough
        # to move it by half the slope has overshot; under noise it can move by any amount.
        drift = (incoming - own) - (last.incoming_slope - last.slope)
        allowed = jnp.where(found > THRESHOLD, 0, -last.incoming_slope / 2)
        # A checked step under noise has no momentum of ours, so that of a chain stands out.
        along = trees.add(last.move, velocity)
        return (
            jnp.where(jnp.isfinite(share), found, level),
            (allowed > 0) & (drift > allowed),
            carry.is_carried(carried, origin, along, last.position, norms.dot(last.move, along)),
        )

    return jax.lax.cond(last.slope != 0, compare, lambda: (level, jnp.array(False), carried))


def after_check(
    last: LastStep,
    objective: PreconditionedObjective,
    outcome: Outcome,
    restart: jax.Array,
    noisy: jax.Array,
    velocity: Vector,
) -> LastStep:
    """An update that the engine made. Without a step, the way back stays.

    With `restart`, the next update neither builds on this one nor compares slopes along it.
    """
    origin, move = objective.origin, outcome.move
    incoming = norms.dot(origin.incoming, move)
    own = incoming if origin.gradient is None else norms.dot(origin.gradient, move)
    known = outcome.accepted & ~restart & jnp.isfinite(own + incoming + outcome.slope_change)
    # Slopes that rounding could have made would pass for batch noise.
    blur = outcome.estimate.rounding * norms.length(objective.preconditioner.from_move(move))
    comparable = known & (jnp.maximum(jnp.abs(own), jnp.abs(incoming)) / objective.unit > blur)
    return LastStep(
        move=trees.select(outcome.accepted, move, last.move),
        slope=jnp.where(comparable, own, 0),
        incoming_slope=jnp.where(comparable & ~noisy, incoming, 0),
        position=jnp.where(known & noisy, norms.dot(origin.params, trees.add(move, velocity)), 0),
        slope_change=jnp.where(known, outcome.slope_change, 0),
    )


def after_unchecked(last: LastStep, move: Vector) -> LastStep:
    """Unchecked moves add up, so that they still lead back to a checked point."""
    so_far = trees.select(last.slope_change == 0, last.move, trees.zeros_like(move))
    zero = jnp.zeros_like(last.slope_change)
    return LastStep(trees.add(so_far, move), zero, zero, zero, zero)
