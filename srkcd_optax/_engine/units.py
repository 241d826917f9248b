"""The size σ of each leaf. Moves are measured in these units, so that no leaf sets another's."""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import loops, trees

LEAF_EFFECT, ENTRY_EFFECT = 30.0, 10.0  # the most, in multiples of the usual one


def advance(
    sizes: Vector, params: Vector, gradient: Vector, bundles: Bundles, capped: bool = False
) -> Vector:
    """A leaf's size is 0 until its first gradient, and then fixed.

    It is the leaf's root mean square. A leaf that starts smaller than the median entry, as a
    bias does, gets that entry's size, unless a longer gradient shows that its units are small.

    A size times its gradient is its effect on the loss. If `capped`, no leaf has far more effect
    than the others, as a narrow line's position would. Nor has an entry that is small beside the
    rest of its leaf, as the high powers' coefficients in a polynomial would.
    """
    if not sizes:
        return sizes
    new = trees.any_of([(s == 0) & (u != 0) for s, u in zip(sizes, gradient, strict=True)])
    sizes, params, gradient = jax.lax.stop_gradient((sizes, params, gradient))

    def fill(old: Vector) -> Vector:
        pairs = zip(old, _measure(params, gradient, bundles, capped), strict=True)
        return [jnp.where(size != 0, size, found.astype(size.dtype)) for size, found in pairs]

    return loops.rarely(new, fill, sizes)


def _measure(params: Vector, gradient: Vector, bundles: Bundles, capped: bool) -> Vector:
    dtype = trees.scalar_dtype(params)
    entries = jnp.array([float(max(bundles.size(i), 1)) for i in bundles.order], dtype)

    def root_mean_squares(vector: Vector) -> jax.Array:
        return bundles.norms(vector) / jnp.sqrt(entries)

    own, slope = root_mean_squares(params), root_mean_squares(gradient)
    moves = (slope > 0) & jnp.isfinite(jnp.max(slope) + jnp.max(own))
    weights = jnp.where(moves, entries, 0)
    typical = jnp.maximum(_median(own, weights), jax.lax.rsqrt(jnp.sum(weights)))
    found = jnp.maximum(own, typical * jnp.minimum(_median(slope, weights) / slope, 1))
    if not capped:
        return bundles.spread(jnp.where(moves, found, 0))
    effect = found * slope
    found *= jnp.clip(LEAF_EFFECT * _median(effect, weights) / effect, LEAF_EFFECT**-2, 1)
    most = ENTRY_EFFECT * root_mean_squares(trees.multiply(params, gradient))

    def entry(
        size: jax.Array, rms: jax.Array, most: jax.Array, w: jax.Array, u: jax.Array
    ) -> jax.Array:
        w, u = (jnp.abs(x).astype(dtype) for x in (w, u))
        return size * jnp.where(most > 0, jnp.minimum(jnp.maximum(w, most / u) / rms, 1), 1)

    by_leaf = map(bundles.spread, (jnp.where(moves, found, 0), own, jnp.where(moves, most, 0)))
    return list(map(entry, *by_leaf, params, gradient))


def _median(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The least value with at least half the weight at or below it."""
    below = jnp.sum(jnp.where(values[None] <= values[:, None], weights[None], 0), axis=1)
    return jnp.min(jnp.where(2 * below >= jnp.sum(weights), values, jnp.inf))


def relative(vector: Vector, sizes: Vector) -> Vector:
    """In units of the sizes, and 0 for an entry that is held."""
    return [jnp.where(size != 0, x / size, 0) for x, size in zip(vector, sizes, strict=True)]
