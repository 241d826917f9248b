"""The Runge-Kutta-Chebyshev recurrence, as pure functions on pytrees."""

import functools
from collections.abc import Callable
from typing import Any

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


def chebyshev_step(
    gradient_at: Callable[[Tree], Tree],
    first_gradient: Tree,
    learning_rate: jax.Array,
    stages: int | jax.Array,
    damping: jax.Array,
    unroll: int | bool = False,
) -> Tree:
    """Runs the stages of one step and returns the displacement w_s - w_0.

    The loop carries the displacement rather than the point, so increments far
    below the parameters' rounding error still add up.

    Args:
      gradient_at: gives the gradient at w_0 plus a displacement. It is called
        `stages - 1` times, and traced once.
      first_gradient: the gradient at w_0.
      learning_rate: a real scalar, whose dtype is that of the coefficients.
      stages: at least 1. A Python int gives a scan, which can be differentiated
        in reverse; an array gives a loop with a dynamic bound.
      damping: a scalar of `learning_rate`'s dtype.
      unroll: passed to `jax.lax.scan`.
    """

    def run_stage(carry: tuple[Any, Tree, Tree]) -> tuple[Any, Tree, Tree]:
        stage, displacement, increment = carry
        increment = next_increment(
            increment, gradient_at(displacement), stage, stages, damping, learning_rate
        )
        return stage + 1, trees.add(displacement, increment), increment

    first = next_increment(None, first_gradient, 1, stages, damping, learning_rate)
    carry = (jnp.int32(2), first, first)
    if isinstance(stages, int):
        return loops.repeat(stages - 1, run_stage, carry, unroll)[1]
    return loops.while_loop(lambda c: c[0] <= stages, run_stage, carry)[1]
