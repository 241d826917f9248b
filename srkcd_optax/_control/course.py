"""What `srkcd_kronecker` decides from the incoming gradient alone, before its step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import chain, gauges, nesterov, pace
from srkcd_optax._control.checked_step import Limits, longest_stiffness
from srkcd_optax._control.parts import fields, read
from srkcd_optax._control.whitening import learning
from srkcd_optax._control.whitening.metric import Whitening
from srkcd_optax._control.whitening.rotation import Rotation
from srkcd_optax._stages import trees

_SHORT_RUN = 800.0  # updates
_MOST_HASTE = 20.0
_PROBE = 1e-3  # of the parameters' norm
_HARMLESS_GAIN = 1.2
# With momentum, progress goes as the root of the step. So a second gradient pays only for a
# step that is four times as long as one stage allows.
_WORTH_STAGES = 4.0
_SINGLE_STAGE = 0.999 * nesterov.ONE_STAGE  # rounding must not call for another


class Settings(NamedTuple):
    """The arguments of `srkcd_kronecker`. A traced one that is negative or infinite is NaN."""

    total_steps: jax.Array
    damping: jax.Array
    max_stages: jax.Array
    momentum: jax.Array
    exponent: jax.Array
    radius: jax.Array


class Slope(NamedTuple):
    """The incoming gradient, in the metric.

    Attributes:
      metric: the step's.
      sound: whether the gradient is finite and not zero, and the loss is not known to be NaN.
      steepness: its plain length, or 1 if it is not sound.
      direction: the preconditioned gradient over that.
    """

    metric: Whitening
    sound: jax.Array
    steepness: jax.Array
    direction: Vector


class Course(NamedTuple):
    """All that the step and the momentum need.

    Attributes:
      slope: where to go.
      limits: on the step, for the loss over the slope's steepness.
      longest_probe: the move over which curvature may be measured.
      last_move: the way here from a point where the loss was finite.
      fresh: whether there is no momentum, so that the update ends where the step does.
      weight: the momentum's.
      throttled: whether curvature keeps the step shorter than was wanted.
      decay: a factor on the finished step.
    """

    slope: Slope
    limits: Limits
    longest_probe: jax.Array
    last_move: Vector
    fresh: jax.Array
    weight: jax.Array
    throttled: jax.Array
    decay: jax.Array


@jax.jit
def chart(origin: Origin, state: Any, rotation: Rotation, settings: Settings) -> tuple[Course, Any]:
    valid = ~jnp.isnan(sum(settings)) & (settings.momentum < 1) & (settings.exponent <= 1)
    settings, steepness = _for_the_horizon(settings), gauges.norm(origin.incoming)
    decay = pace.decay(state.count.astype(steepness.dtype) / settings.total_steps)
    memory = read(nesterov.Memory, state)
    memory, review = nesterov.review(memory, origin.incoming, steepness, state.count)
    trust = jnp.where(review.alarmed, state.trust / 2, state.trust)
    state, rotated = learning.advance(
        state, rotation, origin.incoming, settings.exponent, decay.ending
    )
    slope = _slope(origin, learning.metric(state, rotation, origin), rotated, steepness)

    norm = gauges.norm(origin.params)
    length = trees.invertible(jnp.where(slope.sound, gauges.length(slope.direction), 1))
    logarithm = jnp.log(length) + jnp.log(slope.steepness)
    paced, natural = pace.recall(read(pace.Pace, state), settings.radius, norm, logarithm)
    share = jnp.where(valid, trust * memory.caution, jnp.nan)
    step_size = share * pace.longest_move(paced, logarithm, decay) / length
    limits, follows = _chained(origin, slope, _limits(settings, step_size, share * decay.of_step))

    wanted = limits.step_size * stop_gradient(state.curvature) / slope.steepness
    slack = trees.ratio(limits.stiffness, wanted, jnp.inf)
    single = jnp.minimum(limits.stiffness, _SINGLE_STAGE)
    stiffness = jnp.where(wanted < _WORTH_STAGES * nesterov.ONE_STAGE, single, limits.stiffness)
    paced = pace.advance(paced, natural, logarithm, review.persistent & (slack > 1) & follows)
    paced = trees.select(slope.sound, paced, read(pace.Pace, state))
    course = Course(
        slope,
        limits._replace(stiffness=stiffness),
        longest_probe=_PROBE * norm * decay.whole**0.5,
        last_move=state.last_move,
        fresh=memory.age == 0,
        weight=jnp.where(follows, nesterov.weight(memory, settings.momentum, slack), 0),
        throttled=slack < 1,
        decay=decay.of_result,
    )
    return course, state._replace(**fields(memory, paced), trust=trust)


def _for_the_horizon(settings: Settings) -> Settings:
    """A short run has no time for a long memory, and too few samples to whiten boldly."""
    settings = stop_gradient(settings)
    haste = jnp.clip(_SHORT_RUN / settings.total_steps, 1, _MOST_HASTE)
    return settings._replace(
        momentum=settings.momentum**haste,
        exponent=settings.exponent * jnp.maximum(haste**-0.5, 2 / 3),
        radius=settings.radius * haste,
    )


def _slope(origin: Origin, metric: Whitening, rotated: Vector, steepness: jax.Array) -> Slope:
    sound = (steepness > 0) & (steepness < jnp.inf) & jnp.isfinite(origin.loss)
    steepness = trees.invertible(jnp.where(sound, steepness, 1))
    return Slope(metric, sound, steepness, metric.precondition(trees.scale(1 / steepness, rotated)))


def _limits(settings: Settings, step_size: jax.Array, share: jax.Array) -> Limits:
    stages, damping = settings.max_stages, settings.damping
    longest = jnp.where(stages > 1, longest_stiffness(stages, damping), nesterov.ONE_STAGE)
    return Limits(step_size, share * longest, stages, damping, one_stage=nesterov.ONE_STAGE)


def _chained(origin: Origin, slope: Slope, limits: Limits) -> tuple[Limits, Any]:
    """The limits after what comes before in a chain, and whether that follows the gradient."""
    if origin.gradient is None:
        return limits, True
    origin = origin._replace(gradient=trees.multiply(origin.gradient, slope.metric.free))
    follows, gain = chain.gain(origin, 1 / slope.steepness, jnp.ones_like(slope.steepness))
    one_stage = jnp.minimum(limits.stiffness, nesterov.ONE_STAGE) / gain
    longest = chain.decay_limit_along(origin, slope.direction, slope.steepness)
    return limits._replace(
        step_size=jnp.where(follows, limits.step_size, jnp.minimum(limits.step_size, longest)),
        stiffness=jnp.where(gain > _HARMLESS_GAIN, one_stage, limits.stiffness),
    ), follows
