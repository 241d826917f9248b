"""The stored state of `srkcd_kronecker`, and the parts that the code sees in it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine.counters import Counters
from srkcd_optax._engine.parts import read
from srkcd_optax._kronecker.eigenbases import Statistics
from srkcd_optax._kronecker.momentum import Momentum
from srkcd_optax._kronecker.preconditioner import Learnt
from srkcd_optax._kronecker.sketch import Sketch
from srkcd_optax._stages import loops, trees

VECTORS = ("probe", "mean_square", "last_gradient", "velocity", "last_move")
_UNUSED_NUMBERS = ("trust", "first_norm", "radius", "promised")


class KroneckerState(NamedTuple):
    """State of `srkcd_kronecker`. The first six fields are there to be watched.

    The others are a storage format, whose names need not tell what they hold. Some are unused,
    such as `radius`, so `optax.tree.set` can change the argument of that name.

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
    """

    counters: Counters
    sizes: Vector
    learnt: Learnt
    momentum: Momentum
    curvature: jax.Array
    span: jax.Array
    usual_length: jax.Array


def load(state: Any) -> Parts:
    statistics = Statistics(state.mean_square, state.floor, state.bases, state.covariances)
    return Parts(
        read(Counters, state),
        sizes=state.probe,
        learnt=Learnt(statistics, read(Sketch, state), state.last_move, state.last_gradient),
        momentum=Momentum(state.velocity, state.age, state.alarms, state.caution),
        curvature=state.curvature,
        span=state.calm,
        usual_length=state.usual_length,
    )


def store(parts: Parts, unused: Any) -> KroneckerState:
    """A fresh state's `unused` is zeros shaped like the parameters, and later its `scales`."""
    (statistics, sketch, diagonal, last_gradient), momentum = parts.learnt, parts.momentum
    return KroneckerState(
        **parts.counters._asdict(),
        **sketch._asdict(),
        curvature=parts.curvature,
        calm=parts.span,
        usual_length=parts.usual_length,
        probe=parts.sizes,
        mean_square=statistics.variances,
        floor=statistics.floor,
        bases=statistics.bases,
        covariances=statistics.covariances,
        last_move=diagonal,
        last_gradient=last_gradient,
        velocity=momentum.velocity,
        age=momentum.age,
        alarms=momentum.streak,
        caution=momentum.trust,
        **{name: jnp.zeros((), parts.curvature.dtype) for name in _UNUSED_NUMBERS},
        unmeasured=jnp.zeros((), jnp.int32),
        scales=unused,
    )


@functools.partial(jax.jit, static_argnames="entries")
def migrated(state: Any, entries: float) -> Any:
    """A positive `trust` marks a state that has one `first_norm` in place of the leaves' sizes.

    The run goes on with the size that it had for all its `entries`, and a new measurement.
    """
    old, size = state.trust > 0, state.first_norm / entries**0.5

    def convert(vectors: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        sizes, last_gradient, diagonal = vectors
        return (
            jax.tree.map(lambda zero: zero + size.astype(zero.dtype), trees.zeros_like(sizes)),
            trees.scale(size, last_gradient),
            jax.tree.map(lambda x, like: x.astype(like.dtype), state.scales, diagonal),
        )

    vectors = state.probe, state.last_gradient, state.last_move
    sizes, last_gradient, diagonal = loops.rarely(old, convert, vectors)
    return state._replace(
        probe=sizes,
        last_gradient=last_gradient,
        last_move=diagonal,
        alarms=jnp.where(old, 0, state.alarms),
        curvature=jnp.where(old, 0, state.curvature),
        calm=jnp.where(old, 0, state.calm),
        usual_length=state.usual_length + jnp.log(jnp.where(old & (size > 0), size, 1)),
    )
