"""The fields that tell the caller what an automatic optimizer has done."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._stages import trees


class Ledger(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    step_size: jax.Array


def start(params: Any) -> Ledger:
    dtypes = [jnp.int32] * 4 + [trees.scalar_dtype(params)]
    return Ledger(*(jnp.zeros((), dtype) for dtype in dtypes))


def saturating_add(counter: jax.Array, amount: Any) -> jax.Array:
    """Stops at the largest integer, as Optax's counters do."""
    room = jnp.iinfo(counter.dtype).max - counter
    return counter + jnp.minimum(jnp.asarray(amount).astype(counter.dtype), room)


def advance(
    ledger: Ledger, stages: Any, gradients: Any, rejected: Any, step_size: jax.Array
) -> Ledger:
    return Ledger(
        count=saturating_add(ledger.count, 1),
        stages=jnp.asarray(stages, jnp.int32),
        gradient_evaluations=saturating_add(ledger.gradient_evaluations, gradients),
        rejections=saturating_add(ledger.rejections, rejected),
        step_size=step_size,
    )
