"""The top eigenvalue of a Hessian, from products with it alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._engine import hessian
from srkcd_optax._stages import directions, trees

# A random start can look converged when nearly all eigenvalues are equal.
_MIN_ITERATIONS = 4


class _Lanczos(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    previous: Vector
    current: Vector
    diagonal: jax.Array
    off_diagonal: jax.Array  # entry i couples vectors i - 1 and i
    estimate: jax.Array
    done: jax.Array


def top_eigenvalue(
    value_fn: Callable[..., Any],
    params: Any,
    *,
    key: jax.Array | None = None,
    max_iterations: int = 100,
    tolerance: float = 1e-4,
    finite_differences: bool | None = None,
    **kwargs: Any,
) -> jax.Array:
    """The largest eigenvalue of a loss's Hessian, by Lanczos iteration.

    Largest means furthest right, not largest in magnitude: that is the one which
    limits the learning rate. The estimate approaches it from below. This works
    under `jit` and `vmap`, and keeps three parameter-sized vectors.

    Args:
      value_fn: `value_fn(params, **kwargs)` is a scalar loss.
      params: any pytree. Integer leaves are held fixed.
      key: for the random start. The default is a fixed one.
      max_iterations: the most Hessian-vector products to spend; a Python int.
      tolerance: stop once an eigenvalue lies within this fraction of the estimate.
      finite_differences: take the products from differences of gradients, which is good
        for about three digits in float32. By default it does so only if JAX cannot
        differentiate the gradient, as with `custom_vjp`, callbacks and most ODE solvers.
      **kwargs: passed to `value_fn`.

    Examples:
      >>> import jax.numpy as jnp
      >>> def loss(w):
      ...     return jnp.sum(jnp.array([-9.0, 1.0, 4.0]) * w**2) / 2
      >>> round(float(top_eigenvalue(loss, jnp.ones(3))), 3)
      4.0
    """
    hyper.check_count("max_iterations", max_iterations)
    hyper.check_non_negative("tolerance", tolerance)
    objective = Objective(params, params, {"value_fn": lambda p: value_fn(p, **kwargs)})
    if finite_differences is None:
        finite_differences = not hessian.has_forward_mode(objective)
    hyper.check_switches(finite_differences=finite_differences)
    product = (hessian.by_differences if finite_differences else hessian.exactly)(objective)

    def iterate(state: _Lanczos) -> _Lanczos:
        index, count = state.count, state.count + 1
        image = product(state.current)
        image = trees.subtract(image, trees.scale(state.off_diagonal[index], state.previous))
        quotient = trees.dot(state.current, image)
        following, length = trees.unit(trees.subtract(image, trees.scale(quotient, state.current)))
        diagonal = state.diagonal.at[index].set(quotient)
        estimate, last_entry = _top_ritz_pair(diagonal, state.off_diagonal, count)
        converged = length * jnp.abs(last_entry) <= tolerance * jnp.abs(estimate)
        return _Lanczos(
            count,
            state.current,
            following,
            diagonal,
            state.off_diagonal.at[count].set(length),
            estimate,
            ~(length > 0) | (converged & (count >= _MIN_ITERATIONS)) | (count == size),
        )

    size, dtype = int(max_iterations), objective.dtype
    key = jax.random.key(0) if key is None else key
    first, _ = trees.unit(directions.normal_like(key, objective.start))
    state = _Lanczos(
        count=jnp.zeros((), jnp.int32),
        previous=trees.zeros_like(first),
        current=first,
        diagonal=jnp.zeros(size, dtype),
        off_diagonal=jnp.zeros(size + 1, dtype),
        estimate=jnp.zeros((), dtype),
        done=jnp.array(False),
    )
    return jax.lax.while_loop(lambda state: ~state.done, iterate, state).estimate


def _top_ritz_pair(
    diagonal: jax.Array, off_diagonal: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The top eigenvalue of the leading tridiagonal block, and its vector's last entry."""
    # The unused rows get a diagonal below every eigenvalue of the block.
    floor = -3 * (jnp.max(jnp.abs(diagonal)) + jnp.max(off_diagonal))
    padded = jnp.where(jnp.arange(len(diagonal), dtype=jnp.int32) < count, diagonal, floor)
    beside = jnp.diag(off_diagonal[1:-1], 1)
    values, vectors = jnp.linalg.eigh(jnp.diag(padded) + beside + beside.T)
    return values[-1], vectors[count - 1, -1]
