"""The `scales` option: a fixed factor on the learning rate for each parameter."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from srkcd_optax._calling.constraint import Constraint
from srkcd_optax._calling.hyperparameters import non_negative_or_nan
from srkcd_optax._calling.leaves import Leaf, Leaves, Vector
from srkcd_optax._stages.loops import is_traced
from srkcd_optax._stages.trees import Tree

_SHAPE = "Give a number or an array for each subtree of the parameters, or one for all."


def check(scales: Tree) -> None:
    for path, factor in jax.tree.leaves_with_path(scales):
        name, array = f"scales{keystr(path)}", factor if is_traced(factor) else np.asarray(factor)
        if not any(jnp.issubdtype(array.dtype, x) for x in (jnp.floating, jnp.integer, jnp.bool_)):
            raise TypeError(f"{name} must be real, but is {factor!r}. {_SHAPE}")
        if not is_traced(array) and not np.all((array >= 0) & (array < np.inf)):
            raise ValueError(
                f"{name} must be finite and at least 0, but is {factor}. It is a factor on the "
                "learning rate, and 0 freezes."
            )


def factors(scales: Tree, leaves: Leaves, constraint: Constraint | None) -> Vector:
    """One for each moving leaf. A traced one that is negative or infinite becomes NaN."""
    given = {_names(path): (path, factor) for path, factor in jax.tree.leaves_with_path(scales)}
    known = {names[:n] for names in map(_names, leaves.paths) for n in range(len(names) + 1)}
    for names, (path, _) in given.items():
        if names not in known:
            raise ValueError(
                f"scales{keystr(path)} matches no parameter. They are "
                f"{', '.join(keystr(path) or 'one array' for path in leaves.paths)}. {_SHAPE}"
            )
    chosen = [_find(given, leaf) for leaf in leaves.described]
    if constraint is not None:
        _warn_if_skewed(chosen, constraint, leaves.described)
    return [_cast(factor, leaf) for factor, leaf in zip(chosen, leaves.described, strict=True)]


def apply(factors: Vector, gradient: Vector) -> Vector:
    """A factor of 0 gives 0, whatever the gradient is."""
    return [jnp.where(d == 0, 0, d * g) for d, g in zip(factors, gradient, strict=True)]


def _names(path: tuple[Any, ...]) -> tuple[str, ...]:
    """Without the kinds of container, so that a dict serves for a FrozenDict or a module."""
    return tuple(keystr((key,), simple=True) for key in path)


def _find(given: dict[tuple[str, ...], Any], leaf: Leaf) -> Any:
    names = _names(leaf.path)
    for length in range(len(names) + 1):
        if names[:length] in given:
            return given[names[:length]][1]
    raise ValueError(f"scales has no factor for the parameter {keystr(leaf.path)}. {_SHAPE}")


def _cast(factor: Any, leaf: Leaf) -> jax.Array:
    shape, spare = np.shape(factor), len(leaf.shape) - np.ndim(factor)
    if spare < 0 or any(a not in (1, b) for a, b in zip(shape, leaf.shape[spare:], strict=True)):
        raise ValueError(
            f"scales has shape {shape} for the parameter {keystr(leaf.path)}, which does not "
            f"broadcast to its shape {leaf.shape}. A factor for each row needs shape (rows, 1)."
        )
    real = jnp.asarray(factor, jnp.finfo(leaf.dtype).dtype).reshape((1,) * spare + shape)
    return non_negative_or_nan(real).astype(leaf.dtype)


def _warn_if_skewed(chosen: list[Any], constraint: Constraint, leaves: list[Leaf]) -> None:
    for group in dict.fromkeys(constraint.coupled):
        if not _uniform([chosen[i] for i in group]):
            names = ", ".join(keystr(leaves[i].path) or "the parameters" for i in sorted(group))
            warnings.warn(
                f"scales differs within {names}, whose entries project seems to couple. The run "
                "then converges to a wrong point. Give those entries one factor; or, if the set "
                "is a box, write it with jnp.clip or optax.projections.projection_box.",
                stacklevel=2,
            )


def _uniform(factors: list[Any]) -> bool:
    if any(map(is_traced, factors)):
        return all(factor is factors[0] and factor.size == 1 for factor in factors)
    return len({float(x) for factor in factors for x in np.unique(factor)}) <= 1
