"""Averages over the named axes of `jax.pmap`, `jax.shard_map` and `jax.vmap`."""

from collections.abc import Hashable
from typing import Any

import jax

from srkcd_optax._trees import Tree

AxisName = Hashable | None


def _axes(axis_name: AxisName) -> tuple[Any, ...]:
    if axis_name is None:
        return ()
    return tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)


def _varies(value: Any, axis: Any) -> bool:
    return axis in jax.typeof(value).manual_axis_type.varying


def _is_tracked(axis: Any) -> bool:
    """Whether JAX tracks which values differ along an axis, as `shard_map` does."""
    try:
        return _varies(jax.lax.axis_index(axis), axis)
    except NameError as error:
        raise ValueError(
            f"axis_name={axis!r} is not bound here. Call update inside a jax.pmap or "
            "jax.shard_map with that axis. Under plain jax.jit, leave axis_name out: "
            "sharded arrays need none."
        ) from error


def mean(tree: Tree, axis_name: AxisName) -> Tree:
    """Averages over the replicas, skipping leaves that are known to agree."""
    for axis in _axes(axis_name):
        tracked = _is_tracked(axis)

        def average(x: Any, axis: Any = axis, tracked: bool = tracked) -> Any:
            return x if tracked and not _varies(x, axis) else jax.lax.pmean(x, axis)

        tree = jax.tree.map(average, tree)
    return tree


def finish_gradient(gradient: Tree, axis_name: AxisName) -> Tree:
    """Turns what `jax.grad` gives for an averaged loss into the average gradient.

    Where axes are not tracked, that is each replica's own gradient. Where they
    are, it is the finished average for a replicated parameter, and each
    replica's share of the average for a parameter that is stored per replica.
    """
    for axis in _axes(axis_name):
        tracked = _is_tracked(axis)

        def finish(x: Any, axis: Any = axis, tracked: bool = tracked) -> Any:
            if not tracked:
                return jax.lax.pmean(x, axis)
            return jax.lax.psum(x, axis) if _varies(x, axis) else x

        gradient = jax.tree.map(finish, gradient)
    return gradient
