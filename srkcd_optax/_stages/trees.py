"""Arithmetic on pytrees whose leaves may differ in dtype.

Scalars are cast to each leaf's dtype by hand, so that none of this promotes a
leaf or trips `jax.numpy_dtype_promotion("strict")`.
"""

from typing import Any

import jax
import jax.numpy as jnp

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


def working_zeros(params: Tree) -> Tree:
    """Zeros shaped and sharded like `params`, for an optimizer's state."""

    def zeros(leaf: Any) -> Any:
        if is_trainable(leaf):
            return jnp.zeros_like(leaf, dtype=working_dtype(leaf))
        return jnp.zeros_like(leaf, jnp.float32) if hasattr(leaf, "dtype") else None

    return jax.tree.map(zeros, params)


def add(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.add, left, right)


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, left, right)


def scale(factor: Any, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add_scaled(tree: Tree, factor: Any, other: Tree) -> Tree:
    return add(tree, scale(factor, other))


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Picks one of two trees. Unlike a product with a flag, this lets no NaN by."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def dot(left: Tree, right: Tree) -> jax.Array:
    """The real inner product. Nothing is flattened, which would gather shards."""
    dtype = scalar_dtype(left)
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    sums = (jnp.sum(jnp.real(jnp.conj(a) * b)).astype(dtype) for a, b in pairs)
    return sum(sums, jnp.zeros((), dtype))


def norm(tree: Tree) -> jax.Array:
    return jnp.sqrt(dot(tree, tree))


def unit(tree: Tree) -> tuple[Tree, jax.Array]:
    """Returns a tree scaled to norm 1, and its norm. A zero tree stays zero."""
    length = norm(tree)
    return scale(ratio(1, length), tree), length


def random_like(key: jax.Array, tree: Tree) -> Tree:
    """Normal noise with a tree's shapes, dtypes and sharding."""

    def noise(index: int, leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding  # it names only a mesh's explicit axes
        return jax.random.normal(
            jax.random.fold_in(key, index),
            leaf.shape,
            leaf.dtype,
            out_sharding=sharding if any(sharding.spec) else None,
        )

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [noise(*pair) for pair in enumerate(leaves)])


def ratio(numerator: Any, denominator: jax.Array, otherwise: Any = 0.0) -> jax.Array:
    """A quotient of scalars, or `otherwise` if the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)
