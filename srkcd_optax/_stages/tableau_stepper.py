"""One step of any explicit Runge-Kutta method, as a pure function on pytrees."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._stages import loops, trees
from srkcd_optax._stages.trees import Tree

_WRITTEN_OUT = 16  # terms of a sum: many more are slow to compile


def tableau_step(
    gradient_at: Callable[[Tree], Tree],
    start: Tree,
    first_gradient: Tree,
    learning_rate: jax.Array,
    a: np.ndarray,
    b: np.ndarray,
) -> Tree:
    """Returns the step's displacement. The arguments are as in `chebyshev_step`."""
    stages = len(b)

    def displacement(row: np.ndarray | jax.Array, gradients: Tree) -> Tree:
        def combine(stack: jax.Array) -> jax.Array:
            # Accelerators would round a matrix product, and a CPU is slow to sum a leading axis.
            weights = jnp.asarray(row, stack.dtype)
            if stages > _WRITTEN_OUT:
                return jnp.sum(jnp.expand_dims(weights, range(1, stack.ndim)) * stack, axis=0)
            return functools.reduce(jnp.add, (weights[i] * stack[i] for i in range(stages)))

        return trees.scale(-learning_rate, jax.tree.map(combine, gradients))

    def run_stage(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        index, gradients = carry
        gradient = gradient_at(trees.add(start, displacement(rows[index], gradients)))
        return index + 1, jax.tree.map(
            lambda stack, g: jax.lax.dynamic_update_index_in_dim(stack, g, index, 0),
            gradients,
            gradient,
        )

    rows = jnp.asarray(a, learning_rate.dtype)
    gradients = jax.tree.map(
        lambda g: jnp.pad(g[None], [(0, stages - 1)] + [(0, 0)] * g.ndim), first_gradient
    )
    _, gradients = loops.repeat(stages - 1, run_stage, (jnp.int32(1), gradients))
    return displacement(b, gradients)
