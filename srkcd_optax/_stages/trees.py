"""Arithmetic on pytrees whose leaves may differ in dtype.

Scalars are cast to each leaf's dtype by hand, so that none of this promotes a
leaf or trips `jax.numpy_dtype_promotion("strict")`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._stages import versions

Tree = Any


def is_trainable(leaf: Any) -> bool:
    """Whether a leaf is a real or complex floating-point number or array."""
    if isinstance(leaf, float | complex):
        return True
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def working_dtype(leaf: Any) -> Any:
    """The dtype that a leaf is accumulated in: its own, or float32 if narrower."""
    dtype = jnp.result_type(leaf)
    return dtype if dtype.itemsize >= 4 else jnp.dtype(jnp.float32)


def scalar_dtype(tree: Tree) -> Any:
    """The real dtype for coefficients: float64 if a leaf has that precision."""
    leaves = filter(is_trainable, jax.tree.leaves(tree))
    double = any(jnp.finfo(working_dtype(leaf)).bits == 64 for leaf in leaves)
    return jnp.float64 if double else jnp.float32


def epsilon(dtype: Any) -> float:
    """The relative spacing of a dtype's numbers."""
    return float(jnp.finfo(dtype).eps)


def working_zeros(params: Tree) -> Tree:
    """Zeros shaped and sharded like `params`, for an optimizer's state."""

    def zeros(leaf: Any) -> Any:
        if is_trainable(leaf):
            return versions.zeros_like(leaf, working_dtype(leaf))
        return versions.zeros_like(leaf, jnp.float32) if hasattr(leaf, "dtype") else None

    return jax.tree.map(zeros, params)


def add(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.add, left, right)


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, left, right)


def multiply(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, left, right)


def divide(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.divide, left, right)


def magnitudes(tree: Tree) -> Tree:
    """The absolute values, in the leaves' own dtypes even if those are complex."""
    return jax.tree.map(lambda x: jnp.abs(x).astype(x.dtype), tree)


def scale(factor: Any, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: _cast(factor, x.dtype) * x, tree)


def _cast(factor: Any, dtype: Any) -> jax.Array:
    """A float64 factor stays finite for a float32 leaf, so that it leaves zeros zero."""
    if getattr(factor, "dtype", None) == jnp.float64 and jnp.finfo(dtype).bits < 64:
        most = float(jnp.finfo(dtype).max)
        factor = jnp.clip(factor, -most, most)
    return jnp.asarray(factor, dtype)


def add_scaled(tree: Tree, factor: Any, other: Tree) -> Tree:
    return add(tree, scale(factor, other))


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(versions.zeros_like, tree)


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Picks one of two trees. Unlike a product with a flag, this lets no NaN by."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def where(flags: Tree, if_true: Tree, if_false: Tree) -> Tree:
    """As `select`, entry by entry."""
    return jax.tree.map(jnp.where, flags, if_true, if_false)


def any_of(flags: Tree) -> jax.Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)), jnp.array(False))


def dot(left: Tree, right: Tree) -> jax.Array:
    """The real inner product. Nothing is flattened, which would gather shards."""
    return total(products(left, right))


def total(tree: Tree) -> jax.Array:
    """The sum of the real parts of all entries."""
    dtype = scalar_dtype(tree)
    sums = (jnp.sum(jnp.real(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree))
    return sum(sums, jnp.zeros((), dtype))


def products(left: Tree, right: Tree) -> Tree:
    """The terms of `dot`."""
    return jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), left, right)


def totals(*terms: Tree) -> list[jax.Array]:
    """The `total` of each real tree.

    A CPU stores the terms of a lone sum, and not those of sums that are taken together. But
    there, one long row would lose digits, and a sharded one would be gathered.
    """

    def rows(*arrays: jax.Array) -> tuple[jax.Array, ...]:
        if arrays[0].ndim < 2 or jax.device_count() > 1:
            return arrays
        zeros = tuple(jnp.zeros((), x.dtype) for x in arrays)
        return jax.lax.reduce(arrays, zeros, add, (arrays[0].ndim - 1,))

    sums = list(map(rows, *map(jax.tree.leaves, terms)))
    return [total([leaf[i] for leaf in sums]) for i in range(len(terms))]


def size(tree: Tree) -> float:
    """The number of entries, or 1 if there is none. It may exceed every integer dtype."""
    return float(max(sum(leaf.size for leaf in jax.tree.leaves(tree)), 1))


def largest(tree: Tree) -> jax.Array:
    """The largest absolute entry, or NaN if there is one."""
    dtype = scalar_dtype(tree)
    peaks = (jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, peaks, jnp.zeros((), dtype))


def invertible(value: jax.Array) -> jax.Array:
    """Clips a magnitude so that neither it nor its inverse is flushed to zero."""
    tiny = float(jnp.finfo(value.dtype).tiny)
    return jnp.clip(value, 4 * tiny, 1 / (4 * tiny))


def norm(tree: Tree) -> jax.Array:
    """The Euclidean norm, even where its square would overflow or underflow."""
    peak = jax.lax.stop_gradient(largest(tree))
    # Of a constant, XLA squares the factor first. For zeros, that must not overflow.
    peak = invertible(jnp.where(peak == 0, 1, peak))
    shrunk = scale(1 / peak, tree)
    return peak * jnp.sqrt(dot(shrunk, shrunk))


def unit(tree: Tree) -> tuple[Tree, jax.Array]:
    """Returns a tree scaled to norm 1, and its norm. A zero tree stays zero."""
    length = norm(tree)
    return scale(1 / invertible(length), tree), length


def ratio(numerator: Any, denominator: jax.Array, otherwise: Any = 0.0) -> jax.Array:
    """A quotient of scalars, or `otherwise` if the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)
