"""How far a step may move the parameters, and how that falls over a run.

In a whitened metric, curvature alone would allow moves that saturate a network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._stages import trees

_FLAT = 0.2  # of the run, before the decay begins
_END = 1e-3
_STEP_POWER = 0.75  # of the decay that shortens the step; the rest scales its result
_ENDING = 0.1
_RATE = 0.1  # at which the usual length follows the gradients
_NORMALISED, _NORMALISED_POWER = 0.5, 0.25
_GROW, _SHRINK = 1.3, 0.8
_OUTGROWN, _SHRUNK = 100.0, 0.5  # times the first norm


class Pace(NamedTuple):
    """The fields of the state; see `KroneckerState`."""

    first_norm: jax.Array
    radius: jax.Array
    usual_length: jax.Array


class Decay(NamedTuple):
    """A factor that falls from 1 to a thousandth, and stays there after the run."""

    whole: jax.Array

    @property
    def of_step(self) -> jax.Array:
        return self.whole**_STEP_POWER

    @property
    def of_result(self) -> jax.Array:
        """Chebyshev stages solve the stiff directions of a batch, however short the step."""
        return self.whole ** (1 - _STEP_POWER)

    @property
    def ending(self) -> jax.Array:
        return self.whole < _ENDING


def start(params: Any) -> Pace:
    return Pace(*(jnp.zeros((), trees.scalar_dtype(params)) for _ in Pace._fields))


def decay(progress: jax.Array) -> Decay:
    late = jnp.clip((jax.lax.stop_gradient(progress) - _FLAT) / (1 - _FLAT), 0, 1)
    return Decay(_END + (1 - _END) * (1 + jnp.cos(jnp.pi * late)) / 2)


def recall(
    pace: Pace, share: jax.Array, norm: jax.Array, length: jax.Array
) -> tuple[Pace, jax.Array]:
    """Fills in a fresh state, and gives the natural radius: a `share` of the first norm.

    That follows parameters that have shrunk, or far outgrown their start. Noise walks them along
    flat directions, and a radius in proportion would feed on that until a network saturates.
    `length` is a logarithm, as `usual_length` is.
    """
    norm = jnp.maximum(norm, 1)
    pace = trees.select(pace.radius > 0, pace, Pace(norm, share * norm, length))
    return pace, share * jnp.clip(pace.first_norm, norm / _OUTGROWN, norm / _SHRUNK)


def longest_move(pace: Pace, length: jax.Array, decay: Decay) -> jax.Array:
    """For a plain gradient step: never beyond the radius.

    A longer gradient than usual moves further, at first only as its root, which tames
    outliers. Later it is nearly in proportion, so that their mean is the one that counts.
    """
    power = 1 - _NORMALISED * decay.whole**_NORMALISED_POWER
    excess = jnp.exp(jnp.maximum(power * (length - pace.usual_length), -30))
    return pace.radius * jnp.minimum(decay.of_step * excess, 1)


def advance(pace: Pace, natural: jax.Array, length: jax.Array, held_back: jax.Array) -> Pace:
    """The radius grows while it has `held_back` a steady descent, and then returns."""
    returning = jnp.clip(natural, _SHRINK * pace.radius, pace.radius)
    return pace._replace(
        radius=jnp.where(held_back, trees.invertible(_GROW * pace.radius), returning),
        usual_length=pace.usual_length + _RATE * (length - pace.usual_length),
    )
