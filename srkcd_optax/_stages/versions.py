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


def auto_axes(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if hasattr(jax.sharding, "auto_axes"):
        return _JAX.sharding.auto_axes(function, **options)
    return importlib.import_module("jax.experimental.shard").auto_axes(function, **options)
