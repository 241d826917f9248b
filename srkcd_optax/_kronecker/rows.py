"""A vector as one real row of the sketch, with its entries as they come without stacks."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import trees

_PERMUTATION: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}


def as_row(vector: Vector, bundles: Bundles) -> jax.Array:
    dtype = trees.scalar_dtype(vector)
    parts = (jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in vector)
    row = jnp.concatenate([part.ravel().astype(dtype) for part in parts])
    if (shifts := bundles.shifts()) is None:
        return row
    return jnp.zeros_like(row).at[_places(vector, shifts)].set(row, **_PERMUTATION)


def from_row(row: jax.Array, like: Vector, bundles: Bundles) -> Vector:
    def shaped(piece: jax.Array, x: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(x):
            piece = jax.lax.complex(*jnp.split(piece, 2))
        return piece.reshape(x.shape).astype(x.dtype)

    if (shifts := bundles.shifts()) is not None:
        row = row.at[_places(like, shifts)].get(**_PERMUTATION)
    ends = list(itertools.accumulate(x.size * (1 + jnp.iscomplexobj(x)) for x in like))
    return list(map(shaped, jnp.split(row, ends[:-1]), like))


def _places(like: Vector, shifts: Vector) -> jax.Array:
    each = [jnp.broadcast_to(shift, x.size) for shift, x in zip(shifts, like, strict=True)]
    return jnp.concatenate(each) + jnp.arange(sum(x.size for x in like), dtype=jnp.uint32)
