"""Notices a fast drift along directions that do next to nothing for the loss.

Once only the data's noise is left to fit, such a drift takes the weights far out, and a network
is then wrong between its points. Slowing it moves no minimum, as a penalty would.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

FLAT = 0.1  # of the loss: for a move as long as the parameters, and from one look to another
FAST = 3e-4  # of the parameters, in an update
GROWN = 3.0  # times the leaves' sizes. Before that, it may be on a plateau
FALLEN = 0.1  # of the highest loss. Above that, the loss may be mostly a constant


class Losses(NamedTuple):
    """What the looks ahead have seen.

    Attributes:
      lowest: of the positive losses, or 0.
      highest: or 0.
      steady: whether the last was near the lowest. On new points it seldom is, and there a flat
        way is a plateau, since no noise can be fitted.
    """

    lowest: jax.Array
    highest: jax.Array
    steady: jax.Array


def start(dtype: Any) -> Losses:
    return Losses(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.array(True))


def is_network(shapes: Sequence[tuple[int, ...]]) -> bool:
    """A linear model or a small fit has one minimum, and may have to go as far to reach it."""
    return sum(len(shape) > 1 for shape in shapes) > 1


def note(losses: Losses, loss: jax.Array) -> Losses:
    """A `loss` of 0 is not known."""
    lower = (loss > 0) & ((loss < losses.lowest) | (losses.lowest == 0))
    lowest = jnp.where(lower, loss, losses.lowest)
    steady = jnp.where(loss == 0, losses.steady, jnp.abs(loss - lowest) <= FLAT * lowest)
    return Losses(lowest, jnp.maximum(losses.highest, loss), steady)


def drifts(losses: Losses, slope: jax.Array, speed: jax.Array, reached: jax.Array) -> jax.Array:
    """From the slope of the way down, and the lengths of the velocity and the parameters.

    Lengths are root mean squares, over the leaves' sizes.
    """
    late = losses.steady & (reached > GROWN) & (losses.lowest < FALLEN * losses.highest)
    return late & (slope * reached < FLAT * losses.lowest) & (speed > FAST * reached)
