"""Joins small leaves into one array.

Choosing a step takes about a hundred operations on every leaf. On a small model,
compiling and launching those would cost more than the gradients do.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector

_SMALL = 2**14  # entries; for larger leaves, the copies cost more than they save


class Bundles:
    """Converts between a vector of leaves and a shorter one with the same entries.

    Leaves on a mesh are never joined, which would gather their shards. The entries
    come in the same order either way.

    Args:
      like: a vector of leaves.
      dtypes: the parameters' own dtypes. Only leaves that share one are joined.
    """

    def __init__(self, like: Vector, dtypes: Sequence[Any]) -> None:
        self._shapes = [leaf.shape for leaf in like]
        self._sizes = [leaf.size for leaf in like]
        on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in like)

        def kind(index: int) -> tuple[bool, str]:
            return self._sizes[index] <= _SMALL, str(dtypes[index])

        self._groups: list[list[int]] = []
        for (small, _), alike in itertools.groupby(sorted(range(len(like)), key=kind), kind):
            members = list(alike)
            self._groups += [members] if small and not on_mesh else [[i] for i in members]
        self.dtypes = [dtypes[group[0]] for group in self._groups]

    def join(self, vector: Vector) -> Vector:
        return [
            jnp.concatenate([vector[i].ravel() for i in group])
            if len(group) > 1
            else vector[group[0]]
            for group in self._groups
        ]

    def split(self, joined: Vector) -> Vector:
        leaves = {}
        for group, bundle in zip(self._groups, joined, strict=True):
            cuts = list(itertools.accumulate(self._sizes[i] for i in group[:-1]))
            for i, piece in zip(group, jnp.split(bundle, cuts) if cuts else [bundle], strict=True):
                leaves[i] = piece.reshape(self._shapes[i])
        return [leaves[i] for i in range(len(leaves))]
