"""Averages over the named axes of `jax.pmap`, `jax.shard_map` and `jax.vmap`."""

from collections.abc import Hashable
from typing import Any

import jax

from srkcd_optax._stages.trees import Tree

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


def check_replicated(params: Tree, axis_name: AxisName) -> None:
    """Refuses parameters whose shards an average over the axis would mix up."""
    for axis in _axes(axis_name):
        if _is_tracked(axis) and any(_varies(leaf, axis) for leaf in jax.tree.leaves(params)):
            raise ValueError(
                f"The parameters differ along axis {axis!r}, but axis_name is for data "
                "parallelism. Replicate them with in_specs=P(), or shard them under jax.jit, "
                "which needs no axis_name."
            )
