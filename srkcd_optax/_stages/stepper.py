"""The Runge-Kutta-Chebyshev recurrence, as pure functions on pytrees."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._stages import loops, trees
from srkcd_optax._stages.coefficients import stage_coefficients
from srkcd_optax._stages.trees import Tree


@functools.partial(jax.jit, inline=True)  # one call a stage, in a step that is not jitted
def next_increment(
    increment: Tree | None,
    gradient: Tree,
    stage: Any,
    stages: Any,
    damping: jax.Array,
    learning_rate: jax.Array,
) -> Tree:
    """The stage formula: v_j = -ν_j v_{j-1} - μ_j α g(w_{j-1}).

    `stage` counts from 1. `increment` may be None in the first stage.
    """
    dtype = learning_rate.dtype
    momentum, weight = stage_coefficients(
        jnp.asarray(stage, dtype), jnp.asarray(stages, dtype), damping
    )
    # One stage is SGD to the last bit, not merely to rounding.
    weight = jnp.where(stages == 1, 1.0, weight)
    push = trees.scale(-weight * learning_rate, gradient)
    if increment is None:
        return push
    return trees.add(trees.scale(momentum, increment), push)


class Recurrence(NamedTuple):
    """One step's settings.

    Attributes:
      gradient_at: gives the gradient at a point. It is called `stages - 1` times.
      learning_rate: a real scalar, whose dtype is that of the coefficients.
      stages: at least 1. A Python int gives a scan, which can be differentiated
        in reverse; an array gives a loop with a dynamic bound.
      damping: a scalar of `learning_rate`'s dtype.
      project: gives the nearest allowed point, if not all are.
      unroll: passed to `jax.lax.scan`.
    """

    gradient_at: Callable[[Tree], Tree]
    learning_rate: jax.Array
    stages: int | jax.Array
    damping: jax.Array
    project: Callable[[Tree], Tree] | None = None
    unroll: int | bool = False

    def increment(self, stage: Any, last: Tree | None, gradient: Tree) -> Tree:
        return next_increment(last, gradient, stage, self.stages, self.damping, self.learning_rate)

    def loop(self, first: int, turn: Callable[..., Any], carry: Any, stride: int = 1) -> Any:
        """Calls `turn(stage, *carry)` for every `stride` whole stages from the `first` on."""

        def advance(counted: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            return counted[0] + stride, turn(counted[0], *counted[1])

        stages, counted = self.stages, (jnp.int32(first), carry)
        if isinstance(stages, int):
            return loops.repeat((stages + 1 - first) // stride, advance, counted, self.unroll)[1]
        return loops.while_loop(lambda c: c[0] + stride <= stages + 1, advance, counted)[1]


def chebyshev_step(recurrence: Recurrence, start: Tree, first_gradient: Tree) -> Tree:
    """Runs the stages of one step from w_0 and its gradient, and returns w_s - w_0.

    The loop carries the displacement rather than the point, so increments far
    below the parameters' rounding error still add up.
    """
    if recurrence.project is not None:
        return _projected_step(recurrence, recurrence.project, start, first_gradient)

    def turn(stage: jax.Array, displacement: Tree, increment: Tree) -> tuple[Tree, Tree]:
        gradient = recurrence.gradient_at(trees.add(start, displacement))
        increment = recurrence.increment(stage, increment, gradient)
        return trees.add(displacement, increment), increment

    first = recurrence.increment(1, None, first_gradient)
    return recurrence.loop(2, turn, (first, first))[0]


def _projected_step(
    recurrence: Recurrence, project: Callable[[Tree], Tree], start: Tree, first_gradient: Tree
) -> Tree:
    """Each stage ends on the nearest allowed point, and its increment is the move really made."""

    def move(displacement: Tree, increment: Tree) -> tuple[Tree, Tree, Tree]:
        further = trees.add(displacement, increment)
        wanted = trees.add(start, further)
        point = project(wanted)
        cut = jax.tree.map(jnp.not_equal, point, wanted)
        reached = trees.where(cut, trees.subtract(point, start), further)
        made = trees.where(cut, trees.subtract(reached, displacement), increment)
        return reached, made, point

    def turn(stage: jax.Array, displacement: Tree, increment: Tree, point: Tree) -> Any:
        gradient = recurrence.gradient_at(point)
        return move(displacement, recurrence.increment(stage, increment, gradient))

    first = move(trees.zeros_like(start), recurrence.increment(1, None, first_gradient))
    return recurrence.loop(2, turn, first)[0]


def three_term_step(recurrence: Recurrence, start: Tree, first_gradient: Tree) -> Tree:
    """As `chebyshev_step`, with the last two points in place of displacement and increment.

    A stage overwrites the older point. With two stages to a turn, each point ends up in the
    buffer that it came in, and XLA copies neither.
    """
    stages, project = recurrence.stages, recurrence.project or (lambda point: point)

    def following(stage: Any, older: Tree, newer: Tree) -> Tree:
        last, gradient = trees.subtract(newer, older), recurrence.gradient_at(newer)
        return project(trees.add(newer, recurrence.increment(stage, last, gradient)))

    def turn(stage: jax.Array, older: Tree, newer: Tree) -> tuple[Tree, Tree]:
        older = following(stage, older, newer)
        return older, following(stage + 1, newer, older)

    first = project(trees.add(start, recurrence.increment(1, None, first_gradient)))
    if not isinstance(stages, int):
        older, end = recurrence.loop(2, turn, (start, first), stride=2)
        end = loops.rarely(stages % 2 == 0, functools.partial(following, stages, older), end)
    elif stages % 2 == 0:  # the spare stage comes first, so that `start` needs no copy
        end = recurrence.loop(3, turn, (first, following(2, start, first)), stride=2)[1]
    else:
        end = recurrence.loop(2, turn, (start, first), stride=2)[1]
    return trees.subtract(end, start)
