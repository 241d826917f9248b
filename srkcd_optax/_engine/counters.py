"""The fields that tell the caller what an automatic optimizer has done."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._stages import trees


class Counters(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    step_size: jax.Array


def start(params: Any) -> Counters:
    dtypes = [jnp.int32] * 4 + [trees.scalar_dtype(params)]
    return Counters(*(jnp.zeros((), dtype) for dtype in dtypes))


def saturating_add(counter: jax.Array, amount: Any) -> jax.Array:
    """Stops at the largest integer, as Optax's counters do."""
    room = jnp.iinfo(counter.dtype).max - counter
    return counter + jnp.minimum(jnp.asarray(amount).astype(counter.dtype), room)


def advance(
    counters: Counters, stages: Any, gradients: Any, rejected: Any, step_size: jax.Array
) -> Counters:
    return Counters(
        count=saturating_add(counters.count, 1),
        stages=jnp.asarray(stages, jnp.int32),
        gradient_evaluations=saturating_add(counters.gradient_evaluations, gradients),
        rejections=saturating_add(counters.rejections, rejected),
        step_size=step_size,
    )
