"""The preconditioner P = C Cᵀ, and how it learns from differences of successive gradients.

Such a difference is batch noise, whose covariance resembles the Hessian, plus the Hessian
times the last move. The mean gradient drops out. Only its direction counts, so no square
overflows and no steep start is remembered.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Leaf, Vector
from srkcd_optax._engine import norms
from srkcd_optax._kronecker import eigenbases, sketch
from srkcd_optax._kronecker.eigenbases import Statistics
from srkcd_optax._kronecker.layout import Layout
from srkcd_optax._kronecker.rotation import Rotation
from srkcd_optax._kronecker.rows import as_row, from_row
from srkcd_optax._kronecker.sharding import left_to_the_compiler, replicated
from srkcd_optax._kronecker.sketch import Sketch
from srkcd_optax._stages import loops, trees

EARLY = 128  # updates in which the statistics change too fast for a sketch
EARLY_INTERVAL, INTERVAL = 8, 16  # between turns of the bases; a sketch has its own


class Learnt(NamedTuple):
    """The state of this part. The last two are in the current bases."""

    statistics: Statistics
    sketch: Sketch
    diagonal: Vector
    last_gradient: Vector


class Factor(NamedTuple):
    """C: the sketch, the diagonal, the rotation back, and `units`, which are 0 where held."""

    sketch: Sketch
    diagonal: Vector
    rotation: Rotation
    units: Vector

    def to_move(self, x: Vector) -> Vector:
        """C x."""
        return left_to_the_compiler(_to_move, x)(self, x)

    def from_gradient(self, gradient: Vector) -> Vector:
        """Cᵀ gradient."""
        return left_to_the_compiler(_from_gradient, gradient)(self, gradient)

    def spread(self, signs: Vector) -> Vector:
        """C Qᵀ signs: as random as C signs, whichever eigenvectors `eigh` has chosen."""
        return left_to_the_compiler(_spread, signs)(self, signs)


def _spread(factor: Factor, signs: Vector) -> Vector:
    return _to_move(factor, factor.rotation.into(signs))


def _to_move(factor: Factor, x: Vector) -> Vector:
    shrunk = _shrink(factor.sketch, x, factor.rotation.bundles)
    scaled = trees.multiply(shrunk, factor.diagonal)
    return trees.multiply(factor.rotation.back(scaled), factor.units)


def _from_gradient(factor: Factor, gradient: Vector) -> Vector:
    rotated = factor.rotation.into(trees.multiply(gradient, factor.units))
    scaled = trees.multiply(rotated, factor.diagonal)
    return _shrink(factor.sketch, scaled, factor.rotation.bundles)


def _shrink(sketched: Sketch, vector: Vector, bundles: Bundles) -> Vector:
    if not sketched.is_kept:
        return vector
    return from_row(sketch.shrink(sketched, as_row(vector, bundles)), vector, bundles)


def start(params: Any, leaves: Sequence[Leaf], layout: Layout, rank: int | None) -> Learnt:
    return Learnt(
        eigenbases.start(params, layout),
        sketch.start(leaves, rank, trees.scalar_dtype(params)),
        diagonal=jax.tree.map(lambda zero: zero + 1, trees.working_zeros(params)),
        last_gradient=trees.working_zeros(params),
    )


def turns(learnt: Learnt, count: jax.Array) -> jax.Array:
    late = sketch.BATCH if learnt.sketch.is_kept else INTERVAL
    return (count > 0) & (count % jnp.where(count < EARLY, EARLY_INTERVAL, late) == 0)


def turn(
    learnt: Learnt, rotation: Rotation, count: jax.Array, exponent: jax.Array
) -> tuple[Learnt, Rotation]:
    """Renews the bases if they are due. The rotation that it returns has them."""

    def if_due(learnt: Learnt, count: jax.Array, exponent: jax.Array) -> Learnt:
        renew = functools.partial(_turn, rotation, exponent, count > EARLY)
        return loops.rarely(turns(learnt, count), renew, learnt)

    learnt = left_to_the_compiler(if_due, learnt)(stop_gradient(learnt), count, exponent)
    return learnt, rotation.using(learnt.statistics.bases)


def advance(
    learnt: Learnt,
    rotation: Rotation,
    gradient: Vector,
    entries: jax.Array,
    count: jax.Array,
    exponent: jax.Array,
) -> tuple[Learnt, Vector, jax.Array]:
    """Learns from a gradient in the leaves' units, of which so many `entries` can move.

    Also returns Cᵀ times the gradient, and how far that gradient is from the last.
    """
    learn = left_to_the_compiler(_learn, (learnt, gradient, entries))
    learnt, transformed, distance = learn(learnt, rotation, gradient, entries, count, exponent)
    statistics = learnt.statistics
    bases, covariances, sketched = replicated(
        (statistics.bases, statistics.covariances, learnt.sketch), gradient
    )
    statistics = statistics._replace(bases=bases, covariances=covariances)
    return learnt._replace(statistics=statistics, sketch=sketched), transformed, distance


def _learn(
    learnt: Learnt,
    rotation: Rotation,
    gradient: Vector,
    entries: jax.Array,
    count: jax.Array,
    exponent: jax.Array,
) -> tuple[Learnt, Vector, jax.Array]:
    (statistics, sketched, diagonal, last), rotated = learnt, rotation.into(gradient)
    sample, length = norms.unit(trees.subtract(rotated, last))
    valid = (length > 0) & (length < jnp.inf)
    sample = trees.select(valid, trees.scale(jnp.sqrt(entries), sample), trees.zeros_like(sample))
    statistics = eigenbases.learn(statistics, rotation, sample, valid, count)
    # The sketch's directions are only right for the diagonal that they were found with.
    held = (count >= EARLY) & sketched.is_kept
    diagonal = trees.select(held, diagonal, eigenbases.diagonal(statistics, rotation, exponent))
    if sketched.is_kept:
        row = as_row(trees.multiply(sample, diagonal), rotation.bundles)
        sketched = sketch.note(sketched, row, count)
    last = trees.select(length < jnp.inf, stop_gradient(rotated), last)
    transformed = _shrink(sketched, trees.multiply(rotated, diagonal), rotation.bundles)
    return Learnt(statistics, sketched, diagonal, last), transformed, length


def _turn(rotation: Rotation, exponent: jax.Array, renews: jax.Array, old: Learnt) -> Learnt:
    statistics, change = eigenbases.turn(old.statistics, rotation)
    diagonal, sketched = eigenbases.diagonal(statistics, rotation, exponent), old.sketch

    def carry(row: jax.Array) -> jax.Array:
        vector = trees.divide(from_row(row, diagonal, rotation.bundles), old.diagonal)
        return as_row(trees.multiply(change.into(vector), diagonal), rotation.bundles)

    if sketched.is_kept:
        sketched = loops.rarely(renews, lambda s: sketch.renew(s, carry, exponent), sketched)
    return Learnt(statistics, sketched, diagonal, change.into(old.last_gradient))
