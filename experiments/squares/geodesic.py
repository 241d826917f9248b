"""Geodesic acceleration in place of the stages, with all else as in `srkcd_gauss_newton`.

The second-order term is from the exact second derivative of the residuals along the step. A search
along the parabola then halves its length until the loss falls.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton.chain import Gaps
from srkcd_optax._gauss_newton.metric import Metric
from srkcd_optax._gauss_newton.stages import Point
from srkcd_optax._stages import trees

TRIES = 4


def run(
    residuals_at: Callable[[jax.Array], Gaps],
    loss_of: Callable[[Gaps], jax.Array],
    metric: Metric,
    start: Point,
    residuals: Gaps,
    max_stages: jax.Array,
) -> tuple[Point, jax.Array]:
    """As `stages.run`. A whole step counts as all of `max_stages`, and each halving as one less."""
    velocity = -metric.direction(residuals)

    def rate(move: jax.Array) -> Gaps:
        return jax.jvp(residuals_at, (move,), (velocity,))[1]

    acceleration = -metric.direction(jax.jvp(rate, (start.move,), (velocity,))[1])

    def attempt(search: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        tried = search[1]
        length = 0.5 ** tried.astype(velocity.dtype)
        move = length * velocity + length**2 / 2 * acceleration
        point = Point(move, loss_of(residuals_at(move)), max_stages - tried)
        return trees.select(point.loss <= start.loss, point, start), tried + 1

    def goes_on(search: tuple[Point, jax.Array]) -> Any:
        return (search[0].stages == 0) & (search[1] < max_stages)

    return jax.lax.while_loop(goes_on, attempt, (start, jnp.int32(0)))
