"""Turns vectors into and out of a basis for each axis of each block."""

import dataclasses
import functools
import string
from typing import Self

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles, Layers, joined
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._kronecker.blocks import Block
from srkcd_optax._kronecker.layout import Layout

# Every product of the preconditioner, which magnifies some directions a millionfold.
contract = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotation:
    """The bases are real, and the columns of `matrices`. A rotated vector keeps its shapes."""

    matrices: list[jax.Array]
    layout: Layout = dataclasses.field(metadata={"static": True})
    bundles: Bundles = dataclasses.field(metadata={"static": True})

    def using(self, bases: jax.Array) -> Self:
        """With the matrices of a flat array."""
        return dataclasses.replace(self, matrices=self.layout.read(bases))

    def into(self, vector: Vector) -> Vector:
        return _turn(self, vector, "YZ")

    def back(self, vector: Vector) -> Vector:
        return _turn(self, vector, "ZY")

    def means(self, vector: Vector) -> Vector:
        """Each entry's is the mean over the axes that are rotated, and so its own if none is."""
        means = [
            jnp.broadcast_to(
                jnp.mean(array, [1 + a for a in block.axes], keepdims=True), array.shape
            )
            for block, array in _stacked(self, vector)
        ]
        return _unstacked(self, means, vector)

    def products(self, vector: Vector) -> list[jax.Array]:
        """For each basis, G Gᵀ with the basis's axis as the rows of G."""
        found = []
        for block, array in _stacked(self, vector):
            for axis in block.axes:
                stack, old, new = _subscripts(block, axis)
                found.append(contract(f"{old},{new}->{stack}YZ", array, array.conj()).real)
        return found


@functools.partial(jax.jit, static_argnames="order")  # to be traced once
def _turn(rotation: Rotation, vector: Vector, order: str) -> Vector:
    matrices, turned = iter(rotation.matrices), []
    for block, array in _stacked(rotation, vector):
        for axis in block.axes:
            stack, old, new = _subscripts(block, axis)
            array = contract(
                f"{old},{stack}{order}->{new}", array, next(matrices).astype(array.dtype)
            )
        turned.append(array)
    return _unstacked(rotation, turned, vector)


def _stacked(rotation: Rotation, vector: Vector) -> list[tuple[Block, jax.Array]]:
    """Each stack's first block, and its entries with the layers along a new first axis."""
    bundles, leaves = _opened(rotation, vector)

    def entries(block: Block, layers: Layers) -> jax.Array:
        if layers in bundles:
            return block.from_bundle(bundles[layers])
        columns = zip(*layers, strict=True)
        return block.gather([jnp.stack([leaves[i] for i in column]) for column in columns])

    return [(block, entries(block, layers)) for block, layers, _ in rotation.layout.stacks]


def _unstacked(rotation: Rotation, arrays: list[jax.Array], vector: Vector) -> Vector:
    """`vector`, with `arrays` in place of the stacks' entries."""
    bundles, leaves = _opened(rotation, vector)
    for (block, layers, _), array in zip(rotation.layout.stacks, arrays, strict=True):
        if layers in bundles:
            bundles[layers] = block.to_bundle(array)
        else:
            for column, part in zip(zip(*layers, strict=True), block.scatter(array), strict=True):
                leaves |= zip(column, jnp.unstack(part), strict=True)
    return [
        bundles[group] if group in bundles else joined([leaves[i] for i in group[0]])
        for group in rotation.bundles.groups
    ]


def _opened(
    rotation: Rotation, vector: Vector
) -> tuple[dict[Layers, jax.Array], dict[int, jax.Array]]:
    """The bundles that are stacks, and the leaves of the others."""
    bundles = {}
    leaves: dict[int, jax.Array] = {}
    for group, bundle in zip(rotation.bundles.groups, vector, strict=True):
        if len(group) > 1:
            bundles[group] = bundle
        else:
            leaves |= rotation.bundles.leaves_of(group, bundle)
    return bundles, leaves


def _subscripts(block: Block, axis: int) -> tuple[str, str, str]:
    """For the layers' axes, and for the stack with the block's `axis` called Y, and Z."""
    letters = string.ascii_lowercase[: len(block.shape)]
    old, new = (letters.replace(letters[axis], name) for name in "YZ")
    return f"...{letters[: block.stacked]}", f"...{old}", f"...{new}"
