"""Stacks equal blocks, and finds their matrices in the flat arrays of the state.

Those arrays have a matrix for each rotated axis, block after block, so that the state's
structure does not depend on the parameters' shapes.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._calling.bundles import Layers
from srkcd_optax._kronecker.blocks import Block, Shape

# Treating blocks together saves launches and compiling, and costs some copies of them.
_SMALL = 2**14  # entries of a block that is stacked with any like it
DEEP = 5  # so many larger ones are stacked too
_MOST_STACKED = 2**24  # entries
_AT_ONCE = 2**18  # entries of the matrices in one call of `eigh`
_INSIDE = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS


class Stack(NamedTuple):
    """Blocks that differ only in their leaves.

    Attributes:
      block: the first.
      layers: the leaves of each.
      starts: where each one's matrices begin in a flat array.
    """

    block: Block
    layers: Layers
    starts: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The blocks with an axis to rotate.

    A list of matrices has an array for each such axis of each stack, with the layers first.
    """

    blocks: tuple[Block, ...]

    @property
    def shapes(self) -> list[Shape]:
        """Of the matrices in a flat array."""
        return [block.basis_shape(axis) for block in self.blocks for axis in block.axes]

    @property
    def size(self) -> int:
        """Of a flat array. It has a spare entry: Orbax saves no empty one."""
        return 1 + sum(map(math.prod, self.shapes))

    @functools.cached_property
    def stacks(self) -> list[Stack]:
        alike: dict[Block, list[tuple[Block, int]]] = {}
        start = 0
        for block in self.blocks:
            kind = block._replace(leaves=(0,) * len(block.leaves))
            alike.setdefault(kind, []).append((block, start))
            start += sum(math.prod(block.basis_shape(axis)) for axis in block.axes)
        stacks = []
        for kind, found in alike.items():
            size, layers = math.prod(kind.shape), len(found)
            together = (size <= _SMALL or layers >= DEEP) and layers * size <= _MOST_STACKED
            for group in [found] if together else [[one] for one in found]:
                blocks, starts = zip(*group, strict=True)
                stacks.append(Stack(blocks[0], tuple(block.leaves for block in blocks), starts))
        return stacks

    def batches(self) -> dict[int, np.ndarray]:
        """For each side, where its matrices start, in equal rows. The last may repeat one."""
        starts: dict[int, list[int]] = {}
        for firsts, shape in self._places():
            offsets = np.arange(0, math.prod(shape), shape[-1] ** 2)
            starts.setdefault(shape[-1], []).extend(np.add.outer(firsts, offsets).ravel())
        batches = {}
        for side, found in starts.items():
            rows = math.ceil(len(found) / max(_AT_ONCE // side**2, 1))
            filled = found + found[-1:] * (-len(found) % rows)
            batches[side] = np.array(filled, np.uint32).reshape(rows, -1)
        return batches

    def identities(self, dtype: Any) -> jax.Array:
        eyes = [jnp.broadcast_to(jnp.eye(s[-1], dtype=dtype), s).ravel() for s in self.shapes]
        return jnp.concatenate([*eyes, jnp.zeros(1, dtype)])

    def read(self, flat: jax.Array) -> list[jax.Array]:
        """A single layer has no axis for that, or XLA would keep its matrices in both shapes."""
        found = (take(flat, starts, shape) for starts, shape in self._places())
        return [matrices[0] if len(matrices) == 1 else matrices for matrices in found]

    def add(self, flat: jax.Array, matrices: Sequence[jax.Array]) -> jax.Array:
        for (starts, _), found in zip(self._places(), matrices, strict=True):
            flat = put(flat, starts, found, jax.lax.scatter_add)
        return flat

    def _places(self) -> Iterator[tuple[np.ndarray, Shape]]:
        for block, _, starts in self.stacks:
            offset = 0
            for shape in map(block.basis_shape, block.axes):
                yield np.array([start + offset for start in starts], np.uint32), shape
                offset += math.prod(shape)


def take(flat: jax.Array, starts: Any, shape: Shape) -> jax.Array:
    windows = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    found = jax.lax.gather(flat, starts[:, None], windows, (math.prod(shape),), mode=_INSIDE)
    return found.reshape(-1, *shape)


def put(
    flat: jax.Array,
    starts: Any,
    matrices: jax.Array,
    how: Any = jax.lax.scatter,
    unique: bool = True,
) -> jax.Array:
    rows, windows = (
        matrices.reshape(len(starts), -1),
        jax.lax.ScatterDimensionNumbers((1,), (), (0,)),
    )
    return how(
        flat, starts[:, None], rows.astype(flat.dtype), windows, unique_indices=unique, mode=_INSIDE
    )
