"""The stored state of `srkcd_kronecker`, and the parts that the code sees in it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine.counters import Counters
from srkcd_optax._engine.parts import read
from srkcd_optax._kronecker.aftermath import Aftermath
from srkcd_optax._kronecker.drift import Losses
from srkcd_optax._kronecker.eigenbases import Statistics
from srkcd_optax._kronecker.momentum import Momentum
from srkcd_optax._kronecker.preconditioner import Learnt
from srkcd_optax._kronecker.sketch import Sketch
from srkcd_optax._stages import trees

VECTORS = ("probe", "mean_square", "scales", "last_gradient", "velocity", "last_move")


class KroneckerState(NamedTuple):
    """State of `srkcd_kronecker`. The first six fields are there to be watched.

    The others are a storage format, whose names need not tell what they hold. `radius` is
    unused, so `optax.tree.set` can change the argument of that name.

    Attributes:
      count: the updates made.
      stages: the stages of the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the updates so far whose step failed its check, or whose loss was not finite.
      step_size: the last step's factor on the preconditioned gradient; 0 if there was no step.
      curvature: the estimate of the top curvature, after preconditioning.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    step_size: jax.Array
    curvature: jax.Array
    unmeasured: jax.Array
    trust: jax.Array
    caution: jax.Array
    first_norm: jax.Array
    radius: jax.Array
    usual_length: jax.Array
    age: jax.Array
    promised: jax.Array
    alarms: jax.Array
    calm: jax.Array
    floor: jax.Array
    probe: optax.Params
    mean_square: optax.Params
    scales: optax.Params
    last_gradient: optax.Params
    velocity: optax.Params
    last_move: optax.Params
    bases: jax.Array
    covariances: jax.Array
    directions: jax.Array
    variances: jax.Array
    factors: jax.Array
    samples: jax.Array


class Parts(NamedTuple):
    """The same, by owner.

    Attributes:
      counters: what the caller is told.
      sizes: σ, for every entry.
      learnt: the preconditioner's.
      momentum: with the trust.
      curvature: ρ, or 0 if it is not known.
      span: the length δ of the move that measures it, or 0 if that is not known.
      usual_length: the running mean of the logarithm of the preconditioned gradient's length.
      aftermath: what shows whether the chain has momentum after the optimizer.
      losses: what shows whether a fit drifts.
    """

    counters: Counters
    sizes: Vector
    learnt: Learnt
    momentum: Momentum
    curvature: jax.Array
    span: jax.Array
    usual_length: jax.Array
    aftermath: Aftermath
    losses: Losses


def load(state: Any) -> Parts:
    statistics = Statistics(state.mean_square, state.bases, state.covariances)
    return Parts(
        read(Counters, state),
        sizes=state.probe,
        learnt=Learnt(statistics, read(Sketch, state), state.last_move, state.last_gradient),
        momentum=Momentum(state.velocity, state.age, state.alarms, state.caution),
        curvature=state.curvature,
        span=state.calm,
        usual_length=state.usual_length,
        aftermath=Aftermath(state.scales, state.first_norm, state.promised, state.unmeasured > 0),
        losses=Losses(jnp.abs(state.floor), -state.trust, state.floor >= 0),
    )


def store(parts: Parts) -> KroneckerState:
    (statistics, sketch, diagonal, last_gradient), momentum = parts.learnt, parts.momentum
    return KroneckerState(
        **parts.counters._asdict(),
        **sketch._asdict(),
        curvature=parts.curvature,
        calm=parts.span,
        usual_length=parts.usual_length,
        probe=parts.sizes,
        mean_square=statistics.variances,
        bases=statistics.bases,
        covariances=statistics.covariances,
        last_move=diagonal,
        last_gradient=last_gradient,
        velocity=momentum.velocity,
        age=momentum.age,
        alarms=momentum.streak,
        caution=momentum.trust,
        radius=jnp.zeros((), parts.curvature.dtype),
        floor=jnp.where(parts.losses.steady, parts.losses.lowest, -parts.losses.lowest),
        trust=-parts.losses.highest,  # a positive one is for `migrated`
        first_norm=parts.aftermath.position,
        promised=parts.aftermath.asked,
        unmeasured=parts.aftermath.carried.astype(jnp.int32),
        scales=parts.aftermath.turned,
    )


@functools.partial(jax.jit, static_argnames="entries")
def migrated(state: Any, entries: float) -> Any:
    """A positive `trust` marks a state that has one `first_norm` in place of the leaves' sizes.

    The run goes on with the size that it had for all its `entries`, and a new measurement.
    """
    old, size = state.trust > 0, state.first_norm / entries**0.5
    sizes = jax.tree.map(lambda x: jnp.where(old, size.astype(x.dtype), x), state.probe)
    diagonal = jax.tree.map(
        lambda stored, x: jnp.where(old, stored.astype(x.dtype), x), state.scales, state.last_move
    )
    cleared = ("alarms", "curvature", "calm", "first_norm", "unmeasured", "floor", "trust")
    return state._replace(
        probe=sizes,
        last_gradient=trees.scale(jnp.where(old, size, 1), state.last_gradient),
        last_move=diagonal,
        usual_length=state.usual_length + jnp.log(jnp.where(old & (size > 0), size, 1)),
        **{name: jnp.where(old, 0, getattr(state, name)) for name in cleared},
    )
