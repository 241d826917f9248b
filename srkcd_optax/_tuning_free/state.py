"""The stored state of `srkcd_tuning_free`, and the parts that the code sees in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine.counters import Counters
from srkcd_optax._engine.curvature import Tracker
from srkcd_optax._engine.parts import read
from srkcd_optax._tuning_free.batch_noise import LastStep, Noise

VECTORS = ("probe", "mean_square", "previous", "velocity")


class TuningFreeState(NamedTuple):
    """State of `srkcd_tuning_free`. These fields are there to be watched.

    The others are a storage format, whose names need not tell what they hold.

    Attributes:
      count: the updates made.
      stages: the stages of the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the updates so far whose first attempt failed.
      noisy_steps: the steps so far that batch noise has kept short.
      step_size: the length of the last step. It is 0 if the update could not take one.
      curvature: the estimate of the top curvature, after preconditioning.
      noise: from 0 to 1, how much successive batches disagree.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    noisy_steps: jax.Array
    unmeasured: jax.Array
    step_size: jax.Array
    curvature: jax.Array
    noise: jax.Array
    stiffness: jax.Array
    reach: jax.Array
    start_slope: jax.Array
    incoming_slope: jax.Array
    bend: jax.Array
    probe: optax.Params
    mean_square: optax.Params
    previous: optax.Params
    velocity: optax.Params


class Parts(NamedTuple):
    """The same, by owner.

    Attributes:
      counters: what the caller is told.
      tracker: of the curvature.
      noise: whether batches disagree, and for how long they have.
      last: the last step.
      mean_square: the preconditioner's m.
      stiffness: κ, the step size times the curvature that the next step may use.
      radius: R, the trust radius of an extrapolation, or under noise of a plain step.
      velocity: v, the cycle's move so far, or under noise the average of the steps.
      carried: whether the chain has momentum after the optimizer.
    """

    counters: Counters
    tracker: Tracker
    noise: Noise
    last: LastStep
    mean_square: Vector
    stiffness: jax.Array
    radius: jax.Array
    velocity: Vector
    carried: jax.Array


def load(state: Any) -> Parts:
    """`incoming_slope` holds the position under noise, and `stiffness` is negative if carried."""
    noise = Noise(state.noise, state.noisy_steps)
    incoming_slope, position = (
        jnp.where(flag, state.incoming_slope, 0) for flag in (~noise.is_high, noise.is_high)
    )
    return Parts(
        read(Counters, state),
        Tracker(state.curvature, state.probe, state.unmeasured),
        noise,
        LastStep(state.previous, state.start_slope, incoming_slope, position, state.bend),
        state.mean_square,
        jnp.abs(state.stiffness),
        radius=state.reach,
        velocity=state.velocity,
        carried=state.stiffness < 0,
    )


def store(parts: Parts) -> TuningFreeState:
    return TuningFreeState(
        **parts.counters._asdict(),
        curvature=parts.tracker.curvature,
        probe=parts.tracker.eigenvector,
        unmeasured=parts.tracker.unmeasured,
        noise=parts.noise.level,
        noisy_steps=parts.noise.steps,
        previous=parts.last.move,
        start_slope=parts.last.slope,
        incoming_slope=parts.last.incoming_slope + parts.last.position,
        bend=parts.last.slope_change,
        mean_square=parts.mean_square,
        stiffness=jnp.where(parts.carried, -parts.stiffness, parts.stiffness),
        reach=parts.radius,
        velocity=parts.velocity,
    )
