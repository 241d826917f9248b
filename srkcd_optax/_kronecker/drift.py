"""Notices a fast drift along directions that do next to nothing for the loss.

Once only the data's noise is left to fit, such a drift takes the weights far out, and a network
is then wrong between its points. Slowing it moves no minimum, as a penalty would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

FLAT = 0.1  # of the loss, for a move as long as the parameters
FAST = 3e-4  # of the parameters, in an update
GROWN = 3.0  # times the leaves' sizes. Before that, it may be on a plateau
FALLEN = 0.1  # of the highest loss. Above that, the loss may be mostly a constant


class Losses(NamedTuple):
    """Those that the looks ahead have seen, or 0."""

    lowest: jax.Array
    highest: jax.Array


def is_network(shapes: Sequence[tuple[int, ...]]) -> bool:
    """A linear model or a small fit has one minimum, and may have to go as far to reach it."""
    return sum(len(shape) > 1 for shape in shapes) > 1


def note(losses: Losses, loss: jax.Array) -> Losses:
    """A `loss` of 0 is not known."""
    lower = (loss != 0) & ((loss < losses.lowest) | (losses.lowest == 0))
    return Losses(jnp.where(lower, loss, losses.lowest), jnp.maximum(losses.highest, loss))


def drifts(losses: Losses, slope: jax.Array, speed: jax.Array, reached: jax.Array) -> jax.Array:
    """From the slope of the way down, and the lengths of the velocity and the parameters.

    Lengths are root mean squares, over the leaves' sizes.
    """
    late = (reached > GROWN) & (losses.lowest < FALLEN * losses.highest)
    return late & (slope * reached < FLAT * losses.lowest) & (speed > FAST * reached)
