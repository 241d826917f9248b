"""Chebyshev steps of growing length on one factorisation, for as long as the loss falls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton.chain import Gaps
from srkcd_optax._gauss_newton.metric import Metric
from srkcd_optax._stages import coefficients, loops, trees
from srkcd_optax._stages.stepper import Recurrence, chebyshev_step

DAMPING = 1.0
GROWTH = 2  # of the stages from one step to the next
RESOLUTION = 16  # times ε: a relative change of the loss that may be rounding alone


class Point(NamedTuple):
    move: jax.Array
    loss: jax.Array
    stages: jax.Array  # that it took to get here


class _Search(NamedTuple):
    last: Point
    residuals: Gaps  # at `last`
    best: Point
    length: jax.Array  # of the next step, in stages
    goes_on: jax.Array


def run(
    residuals_at: Callable[[jax.Array], Gaps],
    loss_of: Callable[[Gaps], jax.Array],
    metric: Metric,
    start: Point,
    residuals: Gaps,
    max_stages: jax.Array,
) -> tuple[Point, jax.Array]:
    """Returns the best point, which may be `start`, and the stages that were run.

    If they change nothing that rounding does not hide, all count as having led to the best point.
    Their move was too short to judge, and a higher shift would shorten it for ever.
    """
    damping = jnp.asarray(DAMPING, start.loss.dtype)

    def arrive(search: _Search, change: jax.Array, stages: Any) -> _Search:
        move = search.last.move + change
        found = residuals_at(move)
        strays = metric.strays(move, residuals.own, found.own)
        point = Point(move, jnp.where(strays, jnp.inf, loss_of(found)), search.last.stages + stages)
        # A bounded model can have a finite loss at infinity.
        is_best = (point.loss <= search.best.loss) & jnp.all(jnp.isfinite(move))
        return search._replace(
            last=point, residuals=found, best=trees.select(is_best, point, search.best)
        )

    def correct(search: _Search) -> _Search:
        return arrive(search, -metric.direction(search.residuals, stiff_only=metric.is_tall), 1)

    def step(before: _Search) -> _Search:
        stages = jnp.clip(max_stages - before.last.stages - 1, 1, before.length)
        recurrence = Recurrence(
            lambda move: metric.direction(residuals_at(move)),
            _step_size(stages, damping),
            stages,
            damping,
        )
        change = chebyshev_step(recurrence, before.last.move, metric.direction(before.residuals))
        search = arrive(before, change, stages)
        search = loops.rarely(search.last.stages < max_stages, correct, search)
        bar = jnp.where(before.last.stages == 0, jnp.finfo(damping.dtype).max, before.last.loss)
        goes_on = (search.last.loss <= bar) & (search.last.stages < max_stages)
        return search._replace(length=GROWTH * stages, goes_on=goes_on)

    first = _Search(start, residuals, start, jnp.int32(1), max_stages > 0)
    search = loops.while_loop(lambda search: search.goes_on, step, first)
    rounding = RESOLUTION * trees.epsilon(damping.dtype) * start.loss
    unseen = jnp.abs(search.last.loss - start.loss) <= rounding
    useful = jnp.where(unseen, max_stages, search.best.stages)
    return search.best._replace(stages=useful), search.last.stages


@jax.jit
def _step_size(stages: jax.Array, damping: jax.Array) -> jax.Array:
    """It puts the polynomial's last root at 1, the top of the preconditioned spectrum."""
    s = stages.astype(damping.dtype)
    return (1 + damping / s**2 + jnp.cos(jnp.pi / (2 * s))) / coefficients.omega1(s, damping)
