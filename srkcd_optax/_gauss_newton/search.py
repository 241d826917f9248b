"""Finds the least shift whose move gains a share of the predicted fall."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton import stages
from srkcd_optax._gauss_newton.metric import Metric
from srkcd_optax._stages import loops, trees

TRIALS = 6
SHARE, STRICT_SHARE = 0.1, 0.96  # the second is for long moves, and for the end of the run
MIDDLE = stages.RUNGS / 2  # the depth of the last update's shift


class Model(NamedTuple):
    """The loss near the parameters, for moves in the metric's units.

    Attributes:
      at: gives a move's loss, and the change in the residuals.
      is_long: whether a move is.
      loss: with no move.
      slope: half the gradient there.
      rounding: of the loss.
      lengths: of the Jacobian's columns.
    """

    at: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    is_long: Callable[[jax.Array], jax.Array]
    loss: jax.Array
    slope: jax.Array
    rounding: jax.Array
    lengths: jax.Array

    def predicted_fall(self, move: jax.Array) -> jax.Array:
        """Half the first-order one, which is what a whole Gauss-Newton step gains."""
        return -jnp.sum(self.slope * move)

    def is_real(self, move: jax.Array) -> jax.Array:
        """False if rounding in the Jacobian could predict as much, as along a null direction."""
        epsilon = trees.epsilon(move.dtype)
        spurious = epsilon * jnp.sqrt(self.loss) * trees.norm(self.lengths * move)
        return self.predicted_fall(move) + epsilon**1.5 * self.loss >= spurious


class Orders(NamedTuple):
    """For one search.

    Attributes:
      deepest: the depth of the least shift that may be tried.
      collects: whether it takes the least loss, and asks for the strict share.
      polishes: whether it goes on correcting a move that has passed.
      max_stages: of each trial. With 0, nothing is tried.
    """

    deepest: jax.Array
    collects: jax.Array
    polishes: jax.Array
    max_stages: jax.Array


class Trial(NamedTuple):
    """The loss is infinite if the move must not be taken."""

    move: jax.Array
    loss: jax.Array
    passes: jax.Array


class Found(NamedTuple):
    """`depth` is that of the least shift that passed, or 0."""

    best: Trial
    depth: jax.Array
    stages: jax.Array


def run(model: Model, metric: Metric, rungs: jax.Array, orders: Orders) -> Found:
    """Bisects the depth."""
    nothing = Trial(jnp.zeros_like(model.slope), model.loss + jnp.inf, jnp.array(False))
    correct = functools.partial(_correct, model, metric, orders, nothing)

    def bisect(carry: tuple[Found, jax.Array, jax.Array]) -> tuple[Found, jax.Array, jax.Array]:
        found, depth, stride = carry
        trial, taken = correct(-stages.between(rungs, depth))
        is_lower = trial.loss < found.best.loss
        is_further = trial.passes | (is_lower & ~found.best.passes)
        best = trees.select(jnp.where(orders.collects, is_lower, is_further), trial, found.best)
        found = Found(best, jnp.where(trial.passes, depth, found.depth), found.stages + taken)
        following = jnp.minimum(depth + jnp.where(trial.passes, stride, -stride), orders.deepest)
        return found, following, jnp.where(following == depth, 0, stride / 2)

    middle = jnp.full_like(orders.deepest, MIDDLE)
    stride = jnp.where(orders.max_stages > 0, middle / 2, 0)
    start = Found(nothing, 0 * middle, jnp.int32(0)), middle, stride
    return loops.while_loop(lambda carry: carry[2] >= MIDDLE / 2**TRIALS, bisect, start)[0]


class _Correcting(NamedTuple):
    move: jax.Array
    best: Trial
    last_loss: jax.Array
    stages: jax.Array
    goes_on: jax.Array


def _correct(
    model: Model, metric: Metric, orders: Orders, nothing: Trial, first: jax.Array
) -> tuple[Trial, jax.Array]:
    """Takes out what is not linear in the residuals, until the move passes or that stops helping.

    To go on would bring the loss down, and with it the room for the next long step. A long move
    gets no such help, with which it could leap onto a plateau.
    """
    predicted = model.predicted_fall(first) + model.rounding

    def stage(last: _Correcting) -> _Correcting:
        loss, change = model.at(last.move)
        fall, is_long = model.loss - loss + model.rounding, model.is_long(last.move)
        is_close, helped = fall >= STRICT_SHARE * predicted, loss < last.last_loss
        is_safe = ~is_long | (is_close & (last.stages == 0))
        # A bounded model can have a finite loss at infinity.
        is_allowed = (fall >= 0) & is_safe & jnp.all(jnp.isfinite(last.move))
        passes = is_allowed & jnp.where(orders.collects, is_close, fall >= SHARE * predicted)
        best = trees.select(is_allowed & helped, Trial(last.move, loss, passes), last.best)
        is_wanted = ~is_long & (orders.polishes | ~passes)
        goes_on = helped & is_wanted & (last.stages + 1 < orders.max_stages)
        move = last.move - metric.correction(change, first)
        return _Correcting(move, best, loss, last.stages + 1, goes_on)

    start = _Correcting(first, nothing, nothing.loss, jnp.int32(0), model.is_real(first))
    end = loops.while_loop(lambda last: last.goes_on, stage, start)
    return end.best, end.stages
