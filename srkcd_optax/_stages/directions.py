"""Random directions with a tree's shapes, dtypes and sharding."""

import jax
import jax.numpy as jnp

from srkcd_optax._stages import versions
from srkcd_optax._stages.trees import Tree


def normal_like(key: jax.Array, tree: Tree) -> Tree:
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


def uniform_like(seed: jax.typing.ArrayLike, tree: Tree, shifts: Tree = None) -> Tree:
    """Entries spread over (-1, 1), from a hash of `seed` and their place in the tree.

    Unlike `jax.random`, this adds next to nothing to a step's compile time, and gives
    the same numbers however the entries are split into leaves. `shifts` move the places.
    """
    leaves, structure = jax.tree.flatten(tree)
    salt, first, found = _scramble(jnp.asarray(seed).astype(jnp.uint32) + 1), 0, []
    for leaf, shift in zip(leaves, jax.tree.leaves(shifts) or [0] * len(leaves), strict=True):
        start = jnp.uint32(first % 2**32) + shift
        places, stride = versions.zeros_like(leaf, jnp.uint32) + start, 1
        for axis in reversed(range(leaf.ndim)):
            index = jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
            places, stride = places + jnp.uint32(stride % 2**32) * index, stride * leaf.shape[axis]
        bits, real = _scramble(places + salt), jnp.finfo(leaf.dtype).dtype
        parts = [(half.astype(real) + 0.5) / 2**15 - 1 for half in (bits >> 16, bits & 0xFFFF)]
        found.append(jax.lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts[0])
        first += leaf.size
    return jax.tree.unflatten(structure, found)


def signs_like(seed: jax.typing.ArrayLike, tree: Tree, shifts: Tree = None) -> Tree:
    """As `uniform_like`, with entries of magnitude 1."""
    return jax.tree.map(jnp.sign, uniform_like(seed, tree, shifts))


def _scramble(bits: jax.Array) -> jax.Array:
    """MurmurHash3's final mix, in which every input bit reaches every output bit."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return bits ^ (bits >> 16)
