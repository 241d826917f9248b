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
from srkcd_optax._stages import trees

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

    def block_means(self, vector: Vector) -> Vector:
        """Each entry's is the mean of its block, or of its leaf if that is not rotated."""
        leaves = self.bundles.split(vector)
        groups: dict[int, tuple[int, ...]] = {i: (i,) for i in range(len(leaves))}
        groups |= {i: block.leaves for block in self.layout.blocks for i in block.leaves}

        def mean(group: tuple[int, ...]) -> jax.Array:
            members = [leaves[i] for i in group]
            return trees.total(members) / trees.size(members)

        spread = (trees.scale(mean(groups[i]), jnp.ones_like(x)) for i, x in enumerate(leaves))
        return self.bundles.join(list(spread))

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
