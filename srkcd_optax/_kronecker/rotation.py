"""Turns vectors into and out of a basis for each axis of each block."""

import dataclasses
import functools
import string
from typing import Self

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._kronecker.blocks import Block, Layout

# Every product of the preconditioner, which magnifies some directions a millionfold.
contract = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotation:
    """The bases are real, and the columns of `matrices`. A rotated vector keeps its shapes."""

    matrices: list[jax.Array]
    layout: Layout = dataclasses.field(metadata={"static": True})
    bundles: Bundles = dataclasses.field(metadata={"static": True})

    def using(self, matrices: list[jax.Array]) -> Self:
        return dataclasses.replace(self, matrices=matrices)

    def into(self, vector: Vector) -> Vector:
        return _turn(self, vector, "YZ")

    def back(self, vector: Vector) -> Vector:
        return _turn(self, vector, "ZY")

    def means(self, vector: Vector) -> Vector:
        """Each entry's is the mean over the axes that are rotated, and so its own if none is."""
        leaves = self.bundles.split(vector)
        found = dict(enumerate(leaves))
        for block in self.layout.blocks:
            array = block.gather(leaves)
            mean = jnp.mean(array, block.axes, keepdims=True)
            found |= block.scatter(jnp.broadcast_to(mean, array.shape))
        return self.bundles.join(list(found.values()))

    def products(self, vector: Vector) -> list[jax.Array]:
        """For each basis, G Gᵀ with the basis's axis as the rows of G."""
        leaves, found = self.bundles.split(vector), []
        for block in self.layout.blocks:
            array = block.gather(leaves)
            for axis in block.axes:
                stack, old, new = _subscripts(block, axis)
                found.append(contract(f"{old},{new}->{stack}YZ", array, array.conj()).real)
        return found


@functools.partial(jax.jit, static_argnames="order")  # to be traced once
def _turn(rotation: Rotation, vector: Vector, order: str) -> Vector:
    leaves, matrices = rotation.bundles.split(vector), iter(rotation.matrices)
    turned = dict(enumerate(leaves))
    for block in rotation.layout.blocks:
        array = block.gather(leaves)
        for axis in block.axes:
            stack, old, new = _subscripts(block, axis)
            array = contract(
                f"{old},{stack}{order}->{new}", array, next(matrices).astype(array.dtype)
            )
        turned |= block.scatter(array)
    return rotation.bundles.join(list(turned.values()))


def _subscripts(block: Block, axis: int) -> tuple[str, str, str]:
    """For the stack's axis if there is one, and for the block with `axis` called Y, and Z."""
    letters = string.ascii_lowercase[: len(block.shape)]
    old, new = (letters.replace(letters[axis], name) for name in "YZ")
    return letters[: block.stacked], old, new
