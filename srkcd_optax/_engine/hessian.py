"""Products with the Hessian: exact if JAX can differentiate the gradient, else by differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._engine import norms
from srkcd_optax._stages import trees

Product = Callable[[Vector], Vector]

_SPANS = 8  # the most that are tried for one product
_SHRINK = 8.0
_STRAIGHT = 0.01  # a nonlinearity that leaves an error of about its square
_NEARLY_STRAIGHT = 0.3


class _Difference(NamedTuple):
    tries_left: jax.Array
    span: jax.Array
    product: Vector  # the best so far
    nonlinearity: jax.Array  # its second difference over its first


def has_forward_mode(objective: Objective) -> bool:
    def exact(direction: Vector) -> Vector:
        return jax.jvp(lambda w: objective.evaluate(w)[0], [objective.start], [direction])[1]

    try:
        # Without the `vmap`, a `custom_vjp` would pass here, and fail when it is compiled.
        jax.eval_shape(jax.vmap(exact), [leaf[None] for leaf in objective.start])
    except Exception:  # libraries raise what they like; a fault of the loss itself comes again
        return False
    return True


def exactly(objective: Objective) -> Product:
    return jax.linearize(lambda w: objective.evaluate(w)[0], objective.start)[1]


def by_differences(objective: Objective) -> Product:
    """Central differences along a unit vector, over the longest span that is straight."""
    middle, _ = objective.evaluate(objective.start)
    epsilon = max(map(trees.epsilon, objective.leaves.dtypes))
    ways = jnp.array([1, -1], objective.dtype)

    def change(span: jax.Array, direction: Vector) -> Vector:
        return trees.subtract(objective.gradient(trees.scale(span, direction)), middle)

    def product(direction: Vector) -> Vector:
        def shorten(best: _Difference) -> _Difference:
            both = jax.lax.map(lambda span: change(span, direction), best.span * ways)
            ahead, behind = ([leaf[i] for leaf in both] for i in (0, 1))
            first, second = trees.subtract(ahead, behind), trees.add(ahead, behind)
            nonlinearity = trees.ratio(norms.norm(second), norms.norm(first), jnp.inf)
            better = (nonlinearity < best.nonlinearity) | ~jnp.isfinite(norms.norm(best.product))
            # A shorter span that bends more has met rounding.
            done = (nonlinearity < _STRAIGHT) | (~better & (best.nonlinearity < _NEARLY_STRAIGHT))
            return _Difference(
                jnp.where(done, 0, best.tries_left - 1),
                best.span / _SHRINK,
                trees.select(better, trees.scale(0.5 / best.span, first), best.product),
                jnp.where(better, nonlinearity, best.nonlinearity),
            )

        span = epsilon ** (1 / 3) * jnp.maximum(norms.overlap(objective.start, direction), 1)
        unknown = trees.scale(jnp.nan, direction)
        start = _Difference(jnp.int32(_SPANS), span, unknown, span + jnp.inf)
        return jax.lax.while_loop(lambda best: best.tries_left > 0, shorten, start).product

    return product
