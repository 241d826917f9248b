"""Decides, from the parameters' shapes alone, which axes the preconditioner rotates."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Leaf, Vector

Shape = tuple[int, ...]
Path = tuple[Any, ...]

_STACK_ROOM = 4  # a large stack's bases may have this many times its own entries


class Block(NamedTuple):
    """A leaf, perhaps with its bias as one more row, and a basis for some of its axes.

    Attributes:
      leaves: the leaf's place in a vector, and then the bias's.
      rows: the axis that the bias extends.
      shape: with the bias.
      stacked: whether each matrix along the first axis has bases of its own.
      axes: those that are rotated.
      dtype: the working one.
    """

    leaves: tuple[int, ...]
    rows: int
    shape: Shape
    stacked: bool
    axes: tuple[int, ...]
    dtype: Any

    def basis_shape(self, axis: int) -> Shape:
        return (*self.shape[: self.stacked], self.shape[axis], self.shape[axis])

    # The arrays below have one more axis in front, for layers.

    def gather(self, parts: Vector) -> jax.Array:
        """From the leaf and the bias."""
        leaf, *bias = parts
        if not bias:
            return leaf
        return jnp.concatenate([leaf, jnp.expand_dims(bias[0], 1 + self.rows)], 1 + self.rows)

    def scatter(self, array: jax.Array) -> Vector:
        if len(self.leaves) == 1:
            return [array]
        leaf, bias = jnp.split(array, [self.shape[self.rows] - 1], 1 + self.rows)
        return [leaf, bias.squeeze(1 + self.rows)]

    def from_bundle(self, bundle: jax.Array) -> jax.Array:
        """A bias that extends the first axis is in its place already."""
        if self.rows == 0:
            return bundle.reshape(-1, *self.shape)
        table, rows = bundle.reshape(-1, math.prod(self.shape)), self.rows
        before, after = self.shape[:rows], self.shape[rows + 1 :]
        leaf, bias = jnp.split(table, [table.shape[1] - math.prod(before + after)], 1)
        layers = (len(table), *before)
        return self.gather([leaf.reshape(*layers, -1, *after), bias.reshape(*layers, *after)])

    def to_bundle(self, array: jax.Array) -> jax.Array:
        if self.rows == 0:
            return array.ravel()
        return jnp.hstack([part.reshape(len(array), -1) for part in self.scatter(array)]).ravel()


def arrange(leaves: Sequence[Leaf], max_side: int, stacked: bool | None) -> tuple[Block, ...]:
    """If `stacked` is None, three axes are a stack of layers only with a bias for each."""
    leaves = [leaf._replace(path=_unboxed(leaf.path)) for leaf in leaves]
    siblings: dict[Path, list[int]] = {}
    for i, leaf in enumerate(leaves):
        siblings.setdefault(leaf.path[:-1], []).append(i)
    blocks: list[Block] = []
    taken: set[int] = set()
    for i in sorted(range(len(leaves)), key=lambda i: -len(leaves[i].shape)):
        if i in taken:
            continue
        free = [j for j in siblings[leaves[i].path[:-1]] if j not in taken]
        # In a flat list of weights and biases, a matrix's own bias comes next.
        free.sort(key=lambda j: (j < i, j))
        alone = _alone(i, leaves[i], max_side, stacked is not False)
        block = _with_bias(alone, leaves, free, max_side)
        if block.stacked and stacked is None and not _is_a_stack(block, leaves):
            block = _alone(i, leaves[i], max_side, False)
        taken.update(block.leaves)
        blocks.append(block)
    return tuple(block for block in blocks if block.axes and 0 not in block.shape)


def _unboxed(path: Path) -> Path:
    """Flax keeps an array as the `value` of a box, and may drop the box between calls."""
    return path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path


def _alone(index: int, leaf: Leaf, max_side: int, may_stack: bool) -> Block:
    shape = leaf.shape
    axes = tuple(axis for axis, side in enumerate(shape) if 1 < side <= max_side)
    within = tuple(axis for axis in axes if axis > 0)
    room = max(max_side**2, _STACK_ROOM * math.prod(shape))
    affordable = len(shape) == 3 and shape[0] * sum(shape[axis] ** 2 for axis in within) <= room
    stacked = may_stack and affordable
    return Block((index,), 0, shape, stacked, within if stacked else axes, leaf.dtype)


def _is_a_stack(block: Block, leaves: Sequence[Leaf]) -> bool:
    """An attention projection's bias, or a convolution's with one channel, can fit by chance."""
    shape, *bias = (leaves[i].shape for i in block.leaves)
    return bias not in ([], [shape[1:]], [(shape[0], 1)])


def _with_bias(block: Block, leaves: Sequence[Leaf], others: list[int], max_side: int) -> Block:
    """A bias is the weight of a constant input. Any guess at it gives a valid preconditioner."""
    path, shape, dtype = leaves[block.leaves[0]]
    if len(shape) != 2 + block.stacked:
        return block
    sides = [len(shape) - 2, len(shape) - 1]
    # Equinox calls a matrix `weight`, and has the inputs along its last axis.
    transposed = "weight" in jax.tree_util.keystr(path[-1:])
    for rows, j in itertools.product(sides[::-1] if transposed else sides, others):
        fits = leaves[j].shape == shape[:rows] + shape[rows + 1 :] and leaves[j].dtype == dtype
        if fits and shape[rows] <= max_side:
            longer = (*shape[:rows], shape[rows] + 1, *shape[rows + 1 :])
            axes = tuple(sorted({*block.axes, rows}))
            return Block((*block.leaves, j), rows, longer, block.stacked, axes, dtype)
    return block
