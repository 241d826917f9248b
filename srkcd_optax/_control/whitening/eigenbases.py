"""Variances in the eigenvectors of each block's row and column covariances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control.metrics import entrywise
from srkcd_optax._control.whitening.blocks import Layout
from srkcd_optax._control.whitening.rotation import Rotation, contract
from srkcd_optax._stages import trees

_RATE = 0.05  # the weight of a new sample, in the long run
_FIRST_FLOOR = 1e-8
_LEAST_FLOOR = 3e-10
_FLOOR_RATE = 0.05
_FLOOR_MARGIN = 30.0
_MAX_SURPRISE = 20.0


class Statistics(NamedTuple):
    """The fields of the state. They are in the current bases, and `mean_square` averages 1."""

    mean_square: Vector
    floor: jax.Array
    bases: jax.Array
    covariances: jax.Array


def start(params: Any, layout: Layout) -> Statistics:
    dtype = trees.scalar_dtype(params)
    identities = [jnp.broadcast_to(jnp.eye(s[-1], dtype=dtype), s) for s in layout.shapes]
    return Statistics(
        mean_square=trees.working_zeros(params),
        floor=jnp.full((), _FIRST_FLOOR, dtype),
        bases=layout.flatten(identities, dtype),
        covariances=jnp.zeros(layout.size, dtype),
    )


def learn(
    statistics: Statistics, rotation: Rotation, sample: Vector, valid: jax.Array, count: jax.Array
) -> Statistics:
    """From a rotated unit vector, which is zero unless it is `valid`."""
    dtype = statistics.floor.dtype
    sample = trees.scale(trees.size(sample) ** 0.5, sample)
    rate = jnp.where(valid, jnp.maximum(_RATE, 1 / (count.astype(dtype) + 1)), 0)
    squares = entrywise(jnp.square, sample)
    products = rotation.layout.flatten(rotation.products(sample), dtype)
    return statistics._replace(
        mean_square=trees.add_scaled(trees.scale(1 - rate, statistics.mean_square), rate, squares),
        floor=jnp.where(valid, _next_floor(statistics, squares), statistics.floor),
        covariances=statistics.covariances + rate * (products - statistics.covariances),
    )


def _next_floor(statistics: Statistics, squares: Vector) -> jax.Array:
    """Moves towards the floor under the mean squares that best predicts the next `squares`.

    That is the maximum of a Gaussian likelihood. It is high where quiet directions can
    wake, as for a rare feature; a long step along those would be noise alone.
    """
    floor = statistics.floor
    shares = entrywise(lambda m: 1 / (1 + m / floor.astype(m.dtype)), statistics.mean_square)
    surprise = trees.dot(trees.multiply(shares, shares), squares) / floor
    surprise = trees.ratio(surprise, trees.total(shares), 1)
    factor = jnp.exp(_FLOOR_RATE * jnp.minimum(surprise - 1, _MAX_SURPRISE))
    return jnp.clip(floor * factor, _LEAST_FLOOR, 1)


def scales(statistics: Statistics, exponent: jax.Array) -> Vector:
    """Their squares are the floored variances to the power of minus `exponent`."""
    floor, power = _FLOOR_MARGIN * statistics.floor, -exponent / 2

    def scale(m: jax.Array) -> jax.Array:
        return jnp.exp(power.astype(m.dtype) * jnp.log(m + floor.astype(m.dtype)))

    return entrywise(scale, statistics.mean_square)


def turn(statistics: Statistics, rotation: Rotation) -> tuple[Statistics, Rotation]:
    """Moves to the covariances' eigenvectors. Also returns the way there from the old bases."""
    layout, dtype = rotation.layout, statistics.bases.dtype
    found = [_eigen(covariance) for covariance in layout.unflatten(statistics.covariances)]
    change = rotation.using([vectors for vectors, _ in found])
    squared = rotation.using([vectors**2 for vectors, _ in found])
    turned = statistics._replace(
        mean_square=squared.into(statistics.mean_square),
        bases=layout.flatten(list(map(_compose, rotation.matrices, change.matrices)), dtype),
        covariances=layout.flatten([covariance for _, covariance in found], dtype),
    )
    return turned, change


def _eigen(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors, and the covariance in their basis.

    That is diagonal but for `eigh`'s error, which the next turn can then put right.
    """
    vectors = jnp.linalg.eigh(covariance)[1][..., ::-1]
    identity = jnp.broadcast_to(jnp.eye(vectors.shape[-1], dtype=vectors.dtype), vectors.shape)
    vectors = jnp.where(jnp.all(jnp.isfinite(vectors)), vectors, identity)
    return vectors, _times(vectors.mT, _times(covariance, vectors))


def _compose(basis: jax.Array, change: jax.Array) -> jax.Array:
    """Their product, with a Newton-Schulz step that keeps it orthogonal over any run."""
    product = _times(basis, change)
    return 1.5 * product - 0.5 * _times(product, _times(product.mT, product))


def _times(left: jax.Array, right: jax.Array) -> jax.Array:
    return contract("...ij,...jk->...ik", left, right)
