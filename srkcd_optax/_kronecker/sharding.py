"""What the preconditioner needs on a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from srkcd_optax._stages import versions


def left_to_the_compiler(function: Callable[..., Any], like: Any) -> Callable[..., Any]:
    """`function` under automatic sharding, with its results sharded as the arrays in `like`.

    Explicit sharding has no rule for a product along a sharded axis, or for joining leaves.
    """
    for leaf in jax.tree.leaves(like):
        mesh = jax.typeof(leaf).sharding.mesh
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
        if axes := tuple(name for name, kind in kinds if kind == AxisType.Explicit):
            specs = jax.tree.map(lambda x: PartitionSpec(*jax.typeof(x).sharding.spec), like)
            wanted = jax.tree.map(lambda spec, mesh=mesh: NamedSharding(mesh, spec), specs)
            return versions.auto_axes(function, axes=axes, out_sharding=wanted)
    return function


def replicated(tree: Any, beside: Any) -> Any:
    """Along the automatic axes of the mesh that `beside` is on, where the compiler could shard."""
    for leaf in jax.tree.leaves(beside):
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty and AxisType.Auto in mesh.axis_types:
            return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
    return tree
