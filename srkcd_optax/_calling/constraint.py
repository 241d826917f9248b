"""The `project` option: the set that the parameters have to stay in."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling import jaxprs
from srkcd_optax._calling.leaves import Leaves, Vector
from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree

Projection = Callable[[Tree], Tree]


def check(project: Any) -> None:
    if project is not None and not callable(project):
        raise TypeError(
            "project must be a function from parameters to the nearest allowed ones, such as "
            f"optax.projections.projection_non_negative, but is a {type(project).__name__}. "
            "Under optax.inject_hyperparams, name it in static_args."
        )


class Constraint:
    """A projection, on vectors. It sees the parameters' own dtypes, as the loss does."""

    def __init__(self, project: Projection, leaves: Leaves, start: Vector) -> None:
        self._project, self._leaves, self._start = project, leaves, start

    def nearest(self, point: Vector) -> Vector:
        """An entry that is allowed comes back as it is, unrounded, and so does a NaN."""
        entries = zip(point, self._leaves.rounded(point), self._apply(point), strict=True)
        return [jnp.where((p == seen) | jnp.isnan(x), x, p) for x, seen, p in entries]

    def blocks(self, gradient: Vector) -> Vector:
        """For a box: which entries are on a bound that descent would cross."""
        pairs = zip(self._start, gradient, strict=True)
        pushed = self._apply([w - jnp.sign(g) * (jnp.abs(w) + 1) for w, g in pairs])
        return [(p == w) & (g != 0) for p, w, g in zip(pushed, self._start, gradient, strict=True)]

    def land(self, move: Vector) -> Vector:
        """The move, such that its rounded sum with the parameters is allowed too."""
        rounded, start = self._leaves.rounded, self._start

        def ends(move: Vector) -> tuple[Vector, Vector]:
            end = rounded(trees.add(start, move))
            return end, self.nearest(end)

        move = rounded(move)
        entries = zip(move, start, *ends(move), strict=True)
        move = rounded([jnp.where(p == end, x, p - w) for x, w, end, p in entries])
        # w + (p - w) need not be p. One more unit in the move's last place decides the side.
        entries = zip(move, self._leaves.dtypes, *ends(move), strict=True)
        return [_nudged(x, dtype, jnp.sign(p - end)) for x, dtype, end, p in entries]

    @property
    def coupled(self) -> list[frozenset[int]]:
        """The groups of leaves within which one entry's projection may depend on another."""
        return [
            found.leaves | {i}
            for i, found in enumerate(self._sources)
            if not found.entrywise or found.leaves - {i} or jnp.iscomplexobj(self._start[i])
        ]

    @property
    def touched(self) -> set[int]:
        """The leaves that the projection does not return as they are."""
        return {i for i, x in enumerate(self._sources) if not (x.untouched and x.leaves == {i})}

    @functools.cached_property
    def _sources(self) -> list[jaxprs.Sources]:
        """Traced in the parameters' own dtypes, so that no cast of ours shows."""
        return jaxprs.sources(self._results, self._leaves.narrow(self._start))

    def _results(self, point: Vector) -> list[Any]:
        projected = self._project(self._leaves.as_visible(point))
        return self._leaves.entries(projected, "project's result")

    def _apply(self, point: Vector) -> Vector:
        return self._leaves.rounded(self._leaves.widen(self._results(point)))


def _nudged(x: jax.Array, dtype: Any, way: jax.Array) -> jax.Array:
    """One unit in the last place further. That is rounding, so it has no derivative."""
    return x + jax.lax.stop_gradient(way * (trees.epsilon(dtype) * jnp.abs(x)).astype(x.dtype))
