"""The units in which the shift acts: each leaf's size, and some of Marquardt's column scaling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._engine import units
from srkcd_optax._gauss_newton.residuals import for_both_parts
from srkcd_optax._stages import trees

RATE = 0.1


def advance_sizes(sizes: Vector, objective: Objective, gradient: Vector) -> Vector:
    bundles = Bundles.of(objective.start, objective.leaves.dtypes)
    old, params, slopes = map(bundles.join, (sizes, objective.start, gradient))
    return bundles.split(units.advance(old, params, slopes, bundles))


def flat_sizes(sizes: Vector, dtype: Any) -> jax.Array:
    """σ for each real number. Until a leaf has had a gradient, it borrows the others' mean."""
    own = for_both_parts(sizes, dtype)
    return jnp.where(own > 0, own, trees.ratio(jnp.sum(own), jnp.sum(own > 0).astype(dtype), 1))


@functools.partial(jax.jit, static_argnames="power")
def advance_columns(
    columns: jax.Array, squares: jax.Array, power: float
) -> tuple[jax.Array, jax.Array]:
    """Returns the running means, and the diagonal D. A column of zeros has no part in either.

    A `power` of 1 is Marquardt's scaling, and 0 is Levenberg's.
    """
    live = squares > 0

    def relative(values: jax.Array) -> jax.Array:
        total = jnp.sum(jnp.where(live, values, 0))
        return trees.ratio(values, total) * jnp.sum(live).astype(values.dtype)

    now = relative(squares)
    mean = jnp.where(columns > 0, columns + RATE * (now - columns), now)
    weights = relative(mean**power)
    diagonal = jnp.where(live & (weights > 0), jax.lax.rsqrt(weights), 0)
    return jnp.where(live, mean, columns), diagonal
