"""What has another name in the oldest supported JAX."""

import importlib
from collections.abc import Callable
from typing import Any

import jax

_JAX: Any = jax


def varying_axes(kind: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which values of a `jax.typeof` type may differ."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def make_varying(tree: Any, axis: Any) -> Any:
    if hasattr(jax.lax, "pcast"):
        return _JAX.lax.pcast(tree, axis, to="varying")
    return _JAX.lax.pvary(tree, axis)


def auto_axes(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if hasattr(jax.sharding, "auto_axes"):
        return _JAX.sharding.auto_axes(function, **options)
    return importlib.import_module("jax.experimental.shard").auto_axes(function, **options)
