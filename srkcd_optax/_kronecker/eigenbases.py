"""Variances in the eigenvectors of each block's row and column covariances, as in SOAP."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine.norms import entrywise
from srkcd_optax._kronecker.eigh import eigh
from srkcd_optax._kronecker.layout import Layout, put, take
from srkcd_optax._kronecker.rotation import Rotation, contract
from srkcd_optax._stages import trees

RATE = 0.05  # the weight of a new sample, in the long run
FLOOR = 0.1  # if all variances are equal
FEW = 8  # parameters, up to which a quiet direction is a valley to follow and has no such floor
LEAST_FLOOR = 1e-13  # of their sum, which bounds the condition number
EVENED = 1 / 3  # the part of the exponent that does not act between blocks


class Statistics(NamedTuple):
    """Of the samples, in the current bases. The variances average 1."""

    variances: Vector
    bases: jax.Array
    covariances: jax.Array


def start(params: Any, layout: Layout) -> Statistics:
    dtype = trees.scalar_dtype(params)
    return Statistics(
        variances=trees.working_zeros(params),
        bases=layout.identities(dtype),
        covariances=jnp.zeros(layout.size, dtype),
    )


def learn(
    statistics: Statistics, rotation: Rotation, sample: Vector, valid: jax.Array, count: jax.Array
) -> Statistics:
    """From a rotated sample with a mean square of 1, which is zero unless it is `valid`."""
    dtype = statistics.bases.dtype
    rate = jnp.where(valid, jnp.maximum(RATE, 1 / (count.astype(dtype) + 1)), 0)
    squares = entrywise(jnp.square, sample)
    products = trees.scale(rate, rotation.products(sample))
    return statistics._replace(
        variances=trees.add_scaled(trees.scale(1 - rate, statistics.variances), rate, squares),
        covariances=rotation.layout.add((1 - rate) * statistics.covariances, products),
    )


def _floor(variances: Vector) -> jax.Array:
    """Without it, a few directions that are far quieter than the rest would take the whole step.

    A dead input is one, and so is a rare feature until it wakes. The floor is far lower where
    most directions are quiet, as a PINN's are.
    """
    roots = trees.total(entrywise(lambda v: jnp.sqrt(jnp.sqrt(v)), variances))
    evenness = trees.ratio(roots, trees.total(entrywise(lambda v: v > 0, variances)))
    size = trees.size(variances)
    return jnp.maximum((FLOOR if size > FEW else 0) * evenness**12, LEAST_FLOOR * size)


def diagonal(statistics: Statistics, rotation: Rotation, exponent: jax.Array) -> Vector:
    """Its squares are the floored variances to the power of minus `exponent`, within a block.

    Between blocks the power is less, or the quietest would take nearly all of each step.
    """
    least = _floor(statistics.variances)

    def entry(variance: jax.Array, mean: jax.Array) -> jax.Array:
        floor, power = (x.astype(mean.dtype) for x in (least, exponent))
        return jnp.exp(power / 2 * (EVENED * jnp.log(mean + floor) - jnp.log(variance + floor)))

    return entrywise(entry, statistics.variances, rotation.means(statistics.variances))


def turn(statistics: Statistics, rotation: Rotation) -> tuple[Statistics, Rotation]:
    """Moves to the covariances' eigenvectors. Also returns the way there from the old bases."""
    flats = (jnp.zeros_like(statistics.bases), statistics.covariances, statistics.bases)
    for side, batches in rotation.layout.batches().items():
        unique = len(set(batches.flat)) == batches.size
        flats, _ = jax.lax.scan(functools.partial(_turn_batch, side, unique), flats, batches)
    change, covariances, bases = flats
    variances = rotation.using(change**2).into(statistics.variances)
    return Statistics(variances, bases, covariances), rotation.using(change)


def _turn_batch(side: int, unique: bool, flats: Any, starts: jax.Array) -> tuple[Any, None]:
    """Writes the eigenvectors, the covariances in their basis, and that basis.

    The covariances are diagonal but for `eigh`'s error, which the next turn can then put right.
    """
    covariance, basis = (take(flat, starts, (side, side)) for flat in flats[1:])
    vectors = eigh(covariance)[1][..., ::-1]
    finite = jnp.all(jnp.isfinite(vectors), (1, 2), keepdims=True)
    vectors = jnp.where(finite, vectors, jnp.eye(side, dtype=vectors.dtype)[None])
    found = vectors, _times(vectors.mT, _times(covariance, vectors)), _compose(basis, vectors)
    pairs = zip(flats, found, strict=True)
    return tuple(put(flat, starts, new, unique=unique) for flat, new in pairs), None


def _compose(basis: jax.Array, change: jax.Array) -> jax.Array:
    """Their product, with a Newton-Schulz step that keeps it orthogonal over any run."""
    product = _times(basis, change)
    return 1.5 * product - 0.5 * _times(product, _times(product.mT, product))


def _times(left: jax.Array, right: jax.Array) -> jax.Array:
    return contract("...ij,...jk->...ik", left, right)
