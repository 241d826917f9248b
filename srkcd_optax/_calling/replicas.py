"""Averages over the named axes of `jax.pmap`, `jax.shard_map` and `jax.vmap`."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling import jaxprs
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import versions
from srkcd_optax._stages.trees import Tree

AxisName = Hashable | None


def axes(axis_name: AxisName) -> tuple[Any, ...]:
    if axis_name is None:
        return ()
    return tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)


def _varies(value: Any, axis: Any) -> bool:
    return axis in versions.varying_axes(jax.typeof(value))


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
    for axis in axes(axis_name):
        tracked = _is_tracked(axis)

        def average(x: Any, axis: Any = axis, tracked: bool = tracked) -> Any:
            return x if tracked and not _varies(x, axis) else jax.lax.pmean(x, axis)

        tree = jax.tree.map(average, tree)
    return tree


def summed_axes(kinds: list[Any], params: Vector) -> tuple[Any, ...]:
    """The axes of a `shard_map` along which values of these types differ and `params` do not.

    JAX's gradient of such a loss is that of its sum over the replicas.
    """
    own, shared = (
        frozenset().union(*map(versions.varying_axes, x)) for x in (kinds, map(jax.typeof, params))
    )
    return tuple(sorted(own - shared, key=str))


def whole_loss(loss: jax.Array, params: Vector, axis_name: AxisName) -> jax.Array:
    """The one whose gradient the caller has: the mean over `axis_name`, and the sum over others."""
    loss = mean(loss, axis_name)
    summed = summed_axes([jax.typeof(loss)], params)
    return jax.lax.psum(loss, summed) if summed else loss


def count(axis_name: AxisName) -> int:
    return math.prod(jax.lax.axis_size(axis) for axis in axes(axis_name))


def apart(tree: Tree, axis_name: AxisName) -> Tree:
    """Gives each replica a copy of its own of what they share."""
    for axis in filter(_is_tracked, axes(axis_name)):

        def copy(x: Any, axis: Any = axis) -> Any:
            return x if _varies(x, axis) else versions.make_varying(x, axis)

        tree = jax.tree.map(copy, tree)
    return tree


def gather(rows: jax.Array, axis_name: AxisName) -> jax.Array:
    """All replicas' rows. Unlike `all_gather`'s, the result is known to be shared."""
    for axis in axes(axis_name):
        own = jnp.arange(jax.lax.axis_size(axis), dtype=jnp.int32) == jax.lax.axis_index(axis)
        placed = jnp.where(own.reshape(-1, *[1] * rows.ndim), rows[None], 0)
        rows = jax.lax.psum(placed, axis).reshape(-1, *rows.shape[1:])
    return rows


def check_replicated(params: Tree, axis_name: AxisName) -> None:
    """Refuses parameters whose shards an average over the axis would mix up."""
    for axis in axes(axis_name):
        if _is_tracked(axis) and any(_varies(leaf, axis) for leaf in jax.tree.leaves(params)):
            raise ValueError(
                f"The parameters differ along axis {axis!r}, but axis_name is for data "
                "parallelism. Replicate them with in_specs=P(), or shard them under jax.jit, "
                "which needs no axis_name."
            )


def warn_if_summed(
    gradient_at: Callable[[Vector], Vector], params: Vector, axis_name: AxisName
) -> None:
    """Warns of a `grad_fn` that `shard_map` makes a sum over the replicas.

    The sum is right if the loss is divided by the whole batch, and that looks just the same.
    """
    for axis in axes(axis_name):
        if _is_tracked(axis) and jax.lax.axis_size(axis) > 1 and _sums(gradient_at, params, axis):
            warnings.warn(
                f"grad_fn's result is the sum over axis {axis!r}, not the mean: inside "
                "jax.shard_map, jax.grad adds up the replicas' gradients, and a pmean afterwards "
                "changes nothing. It is used as it is. If each replica's loss is divided by the "
                "whole batch, that is right, and leaving axis_name out ends this warning. If "
                f"not, pass the loss as value_fn, or differentiate jax.lax.pmean(loss, {axis!r}). "
                "The gradient passed to update must be of that mean too.",
                stacklevel=2,
            )


def _sums(gradient_at: Callable[[Vector], Vector], params: Vector, axis: Any) -> bool:
    """With parameters of its own on each replica, only the sums that the caller wrote remain."""
    together = jax.make_jaxpr(gradient_at)(params).jaxpr
    shared = list(jaxprs.sums_over(together, axis))
    if not shared:
        return False
    try:
        apart = jax.make_jaxpr(lambda w: gradient_at(versions.make_varying(w, axis)))(params).jaxpr
    except (TypeError, ValueError):  # it sets the parameters apart itself, or needs them shared
        return False
    written = list(jaxprs.sums_over(apart, axis))
    if len(written) == len(shared):
        return False
    own_result = any(axis in versions.varying_axes(x.aval) for x in apart.outvars)
    averages_the_loss = () in written
    divides_the_sum = jaxprs.ends_by_dividing(together, jax.lax.axis_size(axis))
    return not (own_result and (averages_the_loss or divides_the_sum))
