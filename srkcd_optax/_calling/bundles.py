"""Joins small leaves into one array.

Choosing a step takes about a hundred operations on every leaf. On a small model,
compiling and launching those would cost more than the gradients do.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector

_SMALL = 2**14  # entries; for larger leaves, the copies cost more than they save


@dataclasses.dataclass(frozen=True)
class Bundles:
    """Converts between a vector of leaves and a shorter one with the same entries.

    Attributes:
      shapes: the leaves'.
      groups: the leaves in each bundle.
      dtypes: each bundle's parameters' own dtype.
    """

    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, like: Vector, dtypes: Sequence[Any]) -> Self:
        """Joins small leaves whose parameters have the same entry in `dtypes`.

        Leaves on a mesh are never joined, which would gather their shards. The entries
        come in the same order either way.
        """
        on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in like)

        def kind(index: int) -> tuple[bool, str]:
            return like[index].size <= _SMALL, str(dtypes[index])

        groups: list[tuple[int, ...]] = []
        for (small, _), alike in itertools.groupby(sorted(range(len(like)), key=kind), kind):
            members = tuple(alike)
            groups += [members] if small and not on_mesh else [(i,) for i in members]
        shapes = tuple(leaf.shape for leaf in like)
        return cls(shapes, tuple(groups), tuple(dtypes[group[0]] for group in groups))

    def join(self, vector: Vector) -> Vector:
        return [
            jnp.concatenate([vector[i].ravel() for i in group])
            if len(group) > 1
            else vector[group[0]]
            for group in self.groups
        ]

    def split(self, joined: Vector) -> Vector:
        leaves = {}
        for group, bundle in zip(self.groups, joined, strict=True):
            cuts = list(itertools.accumulate(math.prod(self.shapes[i]) for i in group[:-1]))
            for i, piece in zip(group, jnp.split(bundle, cuts) if cuts else [bundle], strict=True):
                leaves[i] = piece.reshape(self.shapes[i])
        return [leaves[i] for i in range(len(leaves))]
