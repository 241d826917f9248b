"""What differs between the supported versions of JAX."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_JAX: Any = jax


def varying_axes(kind: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which values of a `jax.typeof` type may differ."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def make_varying(tree: Any, axis: Any) -> Any:
    if hasattr(jax.lax, "pcast"):
        return _JAX.lax.pcast(tree, axis, to="varying")
    return _JAX.lax.pvary(tree, axis)


def zeros_like(leaf: Any, dtype: Any = None) -> jax.Array:
    """With no mesh set, JAX 0.12 drops a traced array's explicit sharding from its zeros."""
    zeros = jnp.zeros_like(leaf, dtype)
    if isinstance(leaf, jax.core.Tracer) and any(jax.typeof(leaf).sharding.spec):
        return jnp.where(True, zeros, (leaf == leaf).astype(zeros.dtype))
    return zeros


def _from_sharding(name: str) -> Any:
    found = getattr(jax.sharding, name, None)
    return found or getattr(importlib.import_module("jax.experimental.shard"), name)


def auto_axes(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return _from_sharding("auto_axes")(function, **options)


def replicated(leaf: jax.Array) -> jax.Array:
    """Gathers a mesh's explicit axes. The automatic ones are left to the compiler."""
    sharding = jax.typeof(leaf).sharding
    whole = jax.sharding.PartitionSpec()
    return _reshard(leaf, jax.NamedSharding(sharding.mesh, whole)) if any(sharding.spec) else leaf


def sharded_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    sharding = jax.typeof(like).sharding
    return _reshard(leaf, sharding) if any(sharding.spec) else leaf


def _reshard(leaf: jax.Array, sharding: Any) -> jax.Array:
    return _from_sharding("reshard")(leaf, sharding)
