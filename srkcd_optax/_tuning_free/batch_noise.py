"""Notices batch noise, and overshoot behind a chain, by looking back along the last update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import curvature, norms
from srkcd_optax._engine.loop import Outcome
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import trees

_THRESHOLD = 0.2
_DECAY_STEPS = 300


class Noise(NamedTuple):
    noise: jax.Array
    noisy_steps: jax.Array


class Trail(NamedTuple):
    """The last update. Its slopes and its bend are 0 unless it was checked."""

    previous: Vector
    start_slope: jax.Array
    incoming_slope: jax.Array
    bend: jax.Array


def start(params: Any) -> tuple[Noise, Trail]:
    level, *scalars = (jnp.zeros((), trees.scalar_dtype(params)) for _ in range(4))
    return Noise(level, jnp.zeros((), jnp.int32)), Trail(trees.working_zeros(params), *scalars)


def is_noisy(level: jax.Array) -> jax.Array:
    return level > _THRESHOLD


def age(noisy_steps: jax.Array, dtype: Any) -> jax.Array:
    """Starts at 1, and in the long run grows in proportion to the steps."""
    return 1 + noisy_steps.astype(dtype) / _DECAY_STEPS


def look_back(level: jax.Array, trail: Trail, origin: Origin) -> tuple[jax.Array, jax.Array]:
    """Returns the new level of noise, and whether the chain made the last step overshoot.

    It compares two batches' slopes along that step, at the point where it ended. The
    difference, as a share of the slope that the step began with, is 0 for a full batch
    and near 1 for a step that only fitted its own batch.
    """

    def compare() -> tuple[jax.Array, jax.Array]:
        incoming = norms.dot(origin.incoming, trail.previous)
        own = incoming if origin.gradient is None else norms.dot(origin.gradient, trail.previous)
        if origin.region is not None:  # the step may have ended on a bound
            hidden = norms.dot(origin.region.hidden, trail.previous)
            incoming, own = incoming + hidden, own + hidden
        share = jnp.abs((own - trail.start_slope - trail.bend) / trail.start_slope)
        found = curvature.envelope(level, jnp.minimum(share, 1))
        # Weight decay or momentum moves the chain's share of the slope. A step long enough
        # to move it by half the slope has overshot; under noise it can move by any amount.
        drift = (incoming - own) - (trail.incoming_slope - trail.start_slope)
        allowed = jnp.where(is_noisy(found), 0, -trail.incoming_slope / 2)
        return jnp.where(jnp.isfinite(share), found, level), (allowed > 0) & (drift > allowed)

    return jax.lax.cond(trail.start_slope != 0, compare, lambda: (level, jnp.array(False)))


def checked_trail(
    trail: Trail, objective: PreconditionedObjective, outcome: Outcome, restart: jax.Array
) -> Trail:
    """The trail of an update that the engine made. Without a step, the way back stays.

    With `restart`, the next update neither builds on this one nor compares slopes along it.
    """
    origin, move = objective.origin, outcome.move
    incoming = norms.dot(origin.incoming, move)
    own = incoming if origin.gradient is None else norms.dot(origin.gradient, move)
    known = outcome.accepted & ~restart & jnp.isfinite(own + incoming + outcome.bend)
    # Slopes that rounding could have made would pass for batch noise.
    blur = outcome.estimate.rounding * norms.length(objective.preconditioner.from_move(move))
    comparable = known & (jnp.maximum(jnp.abs(own), jnp.abs(incoming)) / objective.unit > blur)
    return Trail(
        previous=trees.select(outcome.accepted, move, trail.previous),
        start_slope=jnp.where(comparable, own, 0),
        incoming_slope=jnp.where(comparable, incoming, 0),
        bend=jnp.where(known, outcome.bend, 0),
    )


def unchecked_trail(trail: Trail, move: Vector) -> Trail:
    """Unchecked moves add up, so that they still lead back to a checked point."""
    so_far = trees.select(trail.bend == 0, trail.previous, trees.zeros_like(move))
    zero = jnp.zeros_like(trail.bend)
    return Trail(trees.add(so_far, move), zero, zero, zero)
