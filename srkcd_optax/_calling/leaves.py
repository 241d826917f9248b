"""Separates the leaves that an optimizer moves from those that it leaves alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree

Vector = list[jax.Array]


class Leaf(NamedTuple):
    """Where a parameter is in its tree, its shape, and its working dtype."""

    path: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: Any


def _is_hole(node: Any) -> bool:
    """Equinox marks a filtered leaf with None, and `optax.masked` with MaskedNode."""
    return node is None or isinstance(node, optax.MaskedNode)


def _has_gradient(update: Any) -> bool:
    return not _is_hole(update) and getattr(update, "dtype", None) != jax.dtypes.float0


def is_masked(tree: Tree) -> bool:
    """Whether `optax.masked` or `optax.partition` has hidden part of a tree."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_hole)
    return any(isinstance(node, optax.MaskedNode) for node in nodes)


class Leaves:
    """Converts between trees shaped like the parameters and flat vectors.

    A vector lists the moving leaves in their working dtypes. Integer leaves, and
    those whose update is None, float0 or masked, do not move.
    """

    def __init__(self, params: Tree, updates: Tree) -> None:
        self._structure: Any
        with_paths, self._structure = jax.tree.flatten_with_path(updates, is_leaf=_is_hole)
        self.paths = [path for path, _ in with_paths]
        self._updates = [update for _, update in with_paths]
        try:
            self._params = self._structure.flatten_up_to(params)
            nested = [
                p for p, u in zip(self._params, self._updates, strict=True) if not _is_hole(u)
            ]
            if not jax.tree_util.all_leaves(nested):
                raise ValueError("The parameters have a subtree where the gradient has a leaf.")
        except (ValueError, TypeError) as error:
            raise ValueError(
                _mismatch("The gradient passed to update", updates, jax.tree.structure(params))
            ) from error
        self._moving = [
            i
            for i, update in enumerate(self._updates)
            if _has_gradient(update) and trees.is_trainable(self._params[i])
        ]

    def vector(self, tree: Tree, name: str) -> Vector:
        """As `entries`, in the working dtypes."""
        return self.widen(self.entries(tree, name))

    def entries(self, tree: Tree, name: str) -> list[Any]:
        """Checks a tree, which errors call `name`, and returns its moving leaves."""
        try:
            leaves = self._structure.flatten_up_to(tree)
            if not jax.tree_util.all_leaves([leaves[i] for i in self._moving]):
                raise ValueError("A parameter's entry is not an array.")
        except (ValueError, TypeError) as error:
            raise ValueError(_mismatch(name, tree, self._structure)) from error
        for i in self._moving:
            leaf, param = leaves[i], self._params[i]
            where = f" at {jax.tree_util.keystr(self.paths[i])}" if self.paths[i] else ""
            if jnp.shape(leaf) != jnp.shape(param):
                raise ValueError(
                    f"{name} has shape {jnp.shape(leaf)}{where}, but the parameter has "
                    f"shape {jnp.shape(param)}. They must match; nothing is broadcast."
                )
            if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(param):
                raise ValueError(
                    f"{name} is complex{where}, but the parameter is real. Take the "
                    "real part, or make the parameter complex."
                )
        return [leaves[i] for i in self._moving]

    def as_params(self, vector: Vector) -> Tree:
        """The parameters, with `vector` in place of the moving leaves."""
        return self._fill(self._params, self.narrow(vector))

    def as_visible(self, vector: Vector) -> Tree:
        """As `as_params`, with the holes that the update has."""
        pairs = zip(self._params, self._updates, strict=True)
        return self._fill([u if _is_hole(u) else p for p, u in pairs], self.narrow(vector))

    def rounded(self, vector: Vector) -> Vector:
        """The values that the parameters' own dtypes hold."""
        return [_round(x, dtype) for x, dtype in zip(vector, self.dtypes, strict=True)]

    def as_updates(self, vector: Vector) -> Tree:
        """An update in the parameters' dtypes, zero for leaves that do not move."""
        moving = set(self._moving)
        resting = [
            update if i in moving or _is_hole(update) else _zero_update(self._params[i])
            for i, update in enumerate(self._updates)
        ]
        return self._fill(resting, self.narrow(vector))

    def as_state(self, vector: Vector, previous: Tree) -> Tree:
        """A tree from `working_zeros`, with `vector` in place of the moving leaves."""
        return self._fill(self._structure.flatten_up_to(previous), vector)

    @property
    def dtypes(self) -> list[Any]:
        """The moving parameters' own dtypes."""
        return [jnp.result_type(self._params[i]) for i in self._moving]

    @property
    def described(self) -> list[Leaf]:
        """The moving parameters."""
        moving = ((self.paths[i], self._params[i]) for i in self._moving)
        return [Leaf(path, np.shape(x), trees.working_dtype(x)) for path, x in moving]

    def widen(self, entries: list[Any]) -> Vector:
        """Casts to the working dtypes."""
        pairs = zip(entries, self._moving, strict=True)
        return [_cast(leaf, trees.working_dtype(self._params[i])) for leaf, i in pairs]

    def narrow(self, vector: Vector) -> Vector:
        """Casts to the parameters' own dtypes."""
        return [_cast(leaf, dtype) for leaf, dtype in zip(vector, self.dtypes, strict=True)]

    def _fill(self, background: list[Any], vector: Vector) -> Tree:
        leaves = list(background)
        for i, leaf in zip(self._moving, vector, strict=True):
            leaves[i] = leaf
        return self._structure.unflatten(leaves)


def _zero_update(param: Any) -> jax.Array:
    # Where no parameters were given, a float0 gradient stands in for an integer one.
    return jnp.zeros_like(param) if _has_gradient(param) else jnp.zeros(param.shape, jnp.int32)


def _cast(leaf: Any, dtype: Any) -> jax.Array:
    """Casts, returning the very same array if it has the dtype already."""
    if isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type:
        return leaf
    return jnp.asarray(leaf, dtype)


def _round(leaf: jax.Array, dtype: Any) -> jax.Array:
    """XLA may skip a cast there and back, and `reduce_precision` flushes subnormal numbers."""
    if leaf.dtype == dtype:
        return leaf
    info = jnp.finfo(dtype)
    normal = jax.lax.reduce_precision(leaf, info.nexp, info.nmant)
    return jnp.where(normal == 0, leaf.astype(dtype).astype(leaf.dtype), normal)


def _mismatch(name: str, tree: Tree, expected: Any) -> str:
    return (
        f"{name} does not have the structure of the parameters: expected {expected}, "
        f"got {jax.tree.structure(tree)}. It must hold one array for each parameter "
        "and nothing else, such as a loss value or auxiliary data."
    )
