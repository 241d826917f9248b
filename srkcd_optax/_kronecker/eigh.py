"""Eigendecompositions that take turns on a CPU.

There, a batch of them waits for XLA's threads while it holds one. So with a batch on each
of several host devices, all threads can wait for ever.
"""

import jax
import jax.numpy as jnp

Eigen = tuple[jax.Array, jax.Array]


def eigh(matrices: jax.Array) -> Eigen:
    """As `jnp.linalg.eigh`, for one matrix or a batch."""
    in_turn = _each if matrices.ndim > 2 else _one
    return jax.lax.platform_dependent(matrices, cpu=in_turn, default=_at_once)


def _at_once(matrices: jax.Array) -> Eigen:
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


_one = jax.custom_batching.custom_vmap(_at_once)


def _each(matrices: jax.Array) -> Eigen:
    return jax.lax.map(_one, matrices)


@_one.def_vmap
def _under_vmap(
    size: int, batched: list[bool], matrices: jax.Array
) -> tuple[Eigen, tuple[bool, bool]]:
    return _each(matrices), (True, True)
