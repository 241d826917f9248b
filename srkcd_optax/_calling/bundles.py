"""Joins leaves into longer arrays.

Choosing a step takes about a hundred operations on every leaf. On a small or a deep
model, compiling and launching those would cost more than the gradients do.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import loops, trees

Layers = tuple[tuple[int, ...], ...]  # the leaves of each, whose shapes are those of the first

_SMALL = 2**14  # entries; for larger leaves, the copies cost more than they save


@dataclasses.dataclass(frozen=True)
class Bundles:
    """Converts between a vector of leaves and a shorter one with the same entries.

    A bundle is one leaf as it is, or several raveled, layer after layer.

    Attributes:
      shapes: the leaves'.
      groups: the leaves in each bundle. Unlike leaves count as one layer.
      dtypes: each bundle's parameters' own dtype.
    """

    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[Layers, ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, like: Vector, dtypes: Sequence[Any], stacks: Sequence[Layers] = ()) -> Self:
        """Joins each of the `stacks`, and the other small leaves, if their `dtypes` agree.

        Leaves on a mesh are never joined, which would gather their shards. But for the
        stacks, the entries come in the same order either way.
        """
        on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in like)
        shapes = tuple(leaf.shape for leaf in like)
        groups = [s for s in stacks if not on_mesh and len({dtypes[i] for i in _all(s)}) == 1]
        stacked = {i for group in groups for i in _all(group)}
        for small, alike in _kinds(shapes, dtypes):
            if members := tuple(i for i in alike if i not in stacked):
                groups += [(members,)] if small and not on_mesh else [((i,),) for i in members]
        return cls(shapes, tuple(groups), tuple(dtypes[group[0][0]] for group in groups))

    def join(self, vector: Vector) -> Vector:
        return [joined([vector[i] for i in _all(group)]) for group in self.groups]

    def split(self, bundles: Vector) -> Vector:
        leaves: dict[int, jax.Array] = {}
        for group, bundle in zip(self.groups, bundles, strict=True):
            leaves |= self.leaves_of(group, bundle)
        return [leaves[i] for i in range(len(leaves))]

    def leaves_of(self, group: Layers, bundle: jax.Array) -> dict[int, jax.Array]:
        members = _all(group)
        # Else XLA compiles what leads to a bundle once more for each of its leaves.
        whole = loops.settled(bundle) if len(members) > 1 else bundle
        pieces = zip(members, self._cut(whole, members), strict=True)
        leaves = {i: piece.reshape(self.shapes[i]) for i, piece in pieces}
        # Equal layers share their readers' kernels, unless those have the cuts in them.
        return loops.settled(leaves) if len(group) > 1 else leaves

    @property
    def order(self) -> list[int]:
        """The leaves, as `norms` and `spread` have them."""
        return [i for group in self.groups for column in zip(*group, strict=True) for i in column]

    def norms(self, bundles: Vector) -> jax.Array:
        """Each leaf's, at any scale."""
        found = []
        for group, bundle in zip(self.groups, bundles, strict=True):
            if (owners := self._owners(group)) is not None:
                found.append(_norms_by_owner(bundle, owners, len(group[0])))
            else:
                table = bundle[None] if len(group) == 1 else bundle.reshape(len(group), -1)
                found += [jax.vmap(trees.norm)(column) for column in self._cut(table, group[0])]
        return jnp.concatenate([x.astype(trees.scalar_dtype(bundles)) for x in found])

    def spread(self, values: jax.Array) -> Vector:
        """Each leaf's value for all its entries, in arrays that broadcast to the bundles."""
        found, start = [], 0
        for group in self.groups:
            own = values[start : (start := start + len(_all(group)))]
            if (owners := self._owners(group)) is not None:
                found.append(own[owners])
            elif own.size == 1:
                found.append(own[0])
            else:
                sizes = [(len(group), self.size(i)) for i in group[0]]
                columns = map(jnp.broadcast_to, own.reshape(-1, len(group), 1), sizes)
                found.append(jnp.hstack(list(columns)).ravel())
        return found

    def shifts(self) -> Vector | None:
        """How much later each entry would come without stacks, modulo 2³². None if none would."""
        dtypes = {i: d for g, d in zip(self.groups, self.dtypes, strict=True) for i in _all(g)}
        usual = self._starts([i for _, alike in _kinds(self.shapes, dtypes) for i in alike])
        own = self._starts([i for group in self.groups for i in _all(group)])
        if usual == own:
            return None
        shifts = np.array([(usual[i] - own[i]) % 2**32 for i in self.order], np.uint32)
        return self.spread(jnp.asarray(shifts))

    def size(self, leaf: int) -> int:
        return math.prod(self.shapes[leaf])

    def _owners(self, group: Layers) -> np.ndarray | None:
        """Each entry's place among a bundle's unlike leaves, which then need no kernel each."""
        if len(group) > 1 or len(group[0]) == 1:
            return None
        return np.repeat(np.arange(len(group[0]), dtype=np.int32), list(map(self.size, group[0])))

    def _starts(self, leaves: Sequence[int]) -> dict[int, int]:
        return dict(
            zip(leaves, itertools.accumulate(map(self.size, leaves), initial=0), strict=False)
        )

    def _cut(self, array: jax.Array, leaves: Sequence[int]) -> Vector:
        cuts = list(self._starts(leaves).values())[1:]
        return jnp.split(array, cuts, axis=-1) if cuts else [array]


def joined(leaves: Vector) -> jax.Array:
    """Their bundle. XLA would compile the joining into every kernel that reads it."""
    if len(leaves) == 1:
        return leaves[0]
    return loops.settled(jnp.concatenate([leaf.ravel() for leaf in leaves]))


def _norms_by_owner(bundle: jax.Array, owners: np.ndarray, count: int) -> jax.Array:
    magnitudes = jnp.abs(bundle)
    peaks = trees.invertible(jax.ops.segment_max(magnitudes, owners, count, True))
    squares = jax.ops.segment_sum((magnitudes / peaks[owners]) ** 2, owners, count, True)
    return peaks * jnp.sqrt(squares)


def _all(group: Layers) -> list[int]:
    return [i for layer in group for i in layer]


def _kinds(shapes: Sequence[tuple[int, ...]], dtypes: Any) -> list[tuple[bool, list[int]]]:
    """The large leaves of each dtype, and then the small ones."""

    def kind(index: int) -> tuple[bool, str]:
        return math.prod(shapes[index]) <= _SMALL, str(dtypes[index])

    grouped = itertools.groupby(sorted(range(len(shapes)), key=kind), kind)
    return [(small, list(alike)) for (small, _), alike in grouped]
