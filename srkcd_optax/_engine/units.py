"""The size σ of each leaf. Moves are measured in these units, so that no leaf sets another's."""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._stages import loops, trees


def advance(sizes: Vector, params: Vector, gradient: Vector, bundles: Bundles) -> Vector:
    """A leaf's size is 0 until its first gradient, and then fixed.

    It is the leaf's root mean square. A leaf that starts smaller than the median entry, as a
    bias does, gets that entry's size, unless a longer gradient shows that its units are small.
    """
    if not sizes:
        return sizes
    new = trees.any_of([(s == 0) & (u != 0) for s, u in zip(sizes, gradient, strict=True)])
    sizes, params, gradient = jax.lax.stop_gradient((sizes, params, gradient))
    return loops.rarely(new, lambda old: _measure(old, params, gradient, bundles), sizes)


def _measure(sizes: Vector, params: Vector, gradient: Vector, bundles: Bundles) -> Vector:
    dtype = trees.scalar_dtype(sizes)
    entries = jnp.array([float(max(bundles.size(i), 1)) for i in bundles.order], dtype)

    def root_mean_squares(vector: Vector) -> jax.Array:
        lengths = [jax.vmap(norms.norm)([c]).astype(dtype) for c in bundles.columns(vector)]
        return jnp.concatenate(lengths) / jnp.sqrt(entries)

    own, slope = root_mean_squares(params), root_mean_squares(gradient)
    moves = (slope > 0) & jnp.isfinite(jnp.max(slope) + jnp.max(own))
    weights = jnp.where(moves, entries, 0)
    typical = jnp.maximum(_median(own, weights), jax.lax.rsqrt(jnp.sum(weights)))
    found = jnp.maximum(own, typical * jnp.minimum(_median(slope, weights) / slope, 1))
    pairs = zip(sizes, bundles.spread(jnp.where(moves, found, 0)), strict=True)
    return [jnp.where(old != 0, old, new.astype(old.dtype)) for old, new in pairs]


def _median(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The least value with at least half the weight at or below it."""
    below = jnp.sum(jnp.where(values[None] <= values[:, None], weights[None], 0), axis=1)
    return jnp.min(jnp.where(2 * below >= jnp.sum(weights), values, jnp.inf))


def relative(vector: Vector, sizes: Vector) -> Vector:
    """In units of the sizes, and 0 for an entry that is held."""
    return [jnp.where(size != 0, x / size, 0) for x, size in zip(vector, sizes, strict=True)]
