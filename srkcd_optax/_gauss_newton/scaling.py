"""The units in which the shift acts: each leaf's size, and some of Marquardt's column scaling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._engine import units
from srkcd_optax._gauss_newton.residuals import for_both_parts
from srkcd_optax._stages import trees

POWER = 1 / 3  # 1 is Marquardt's scaling, and 0 is Levenberg's


def advance_sizes(sizes: Vector, objective: Objective, gradient: Vector) -> Vector:
    bundles = Bundles.of(objective.start, objective.leaves.dtypes)
    old, params, slopes = map(bundles.join, (sizes, objective.start, gradient))
    return bundles.split(units.advance(old, params, slopes, bundles))


def flat_sizes(sizes: Vector, dtype: Any) -> jax.Array:
    """σ for each real number. Until a leaf has had a gradient, it borrows the others' mean."""
    own = for_both_parts(sizes, dtype)
    return jnp.where(own > 0, own, trees.ratio(jnp.sum(own), jnp.sum(own > 0).astype(dtype), 1))


@jax.jit
def column_lengths(jacobian: jax.Array, sizes: jax.Array) -> jax.Array:
    """Those of J σ, at any scale. A size of 0 clears even a column that is not finite."""
    scaled = jnp.where((sizes != 0)[None], jacobian * sizes[None], 0)
    peak = trees.invertible(jax.lax.stop_gradient(trees.largest(scaled)))
    return peak * _root(jnp.sum((scaled / peak) ** 2, axis=0))


class Columns(NamedTuple):
    """A column of zeros has no part in any of these.

    Attributes:
      diagonal: D over σ.
      usual: the root mean square of the lengths of J D's columns.
      live: n.
    """

    diagonal: jax.Array
    usual: jax.Array
    live: jax.Array


@jax.jit
def columns(own: jax.Array, chain: jax.Array) -> Columns:
    """From the columns' lengths in the loss's rows, and in the chain's."""
    both, length = trees.unit(jnp.stack([own, chain]))
    squares = jnp.sum(both**2, axis=0)
    count = jnp.sum(squares > 0).astype(own.dtype)
    weights = jnp.where(squares > 0, jnp.where(squares > 0, squares, 1) ** POWER, 0)
    factors = trees.ratio(trees.ratio(jnp.sum(weights), count), weights)
    usual = length * jnp.sqrt(trees.ratio(jnp.sum(squares * factors), count))
    return Columns(_root(factors), usual, count)


def _root(squares: jax.Array) -> jax.Array:
    """With a finite derivative at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
