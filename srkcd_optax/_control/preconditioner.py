"""A diagonal preconditioner from the gradients' root mean square."""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import trees

_MEMORY = 100  # steps
_FLOOR = 0.1  # of the mean over all entries: a constant would depend on the loss's scale


def accumulate(mean_square: Vector, gradient: Vector, count: jax.Array) -> Vector:
    """A plain mean at first, then an exponential one. Skips a gradient that is not finite."""
    dtype = trees.scalar_dtype(gradient)
    weight = 1 / jnp.minimum(count + 1, _MEMORY).astype(dtype)
    change = [jnp.conj(g) * g - m for g, m in zip(gradient, mean_square, strict=True)]
    finite = jnp.isfinite(trees.dot(gradient, gradient))
    return trees.select(finite, trees.add_scaled(mean_square, weight, change), mean_square)


def scales(mean_square: Vector) -> Vector:
    """The square root of the preconditioner 1 / (RMS + floor), for a `Landscape`."""
    dtype = trees.scalar_dtype(mean_square)
    total = sum((jnp.sum(m.real).astype(dtype) for m in mean_square), jnp.zeros((), dtype))
    mean = total / float(max(sum(m.size for m in mean_square), 1))
    floor = jnp.where(mean > 0, _FLOOR * jnp.sqrt(mean), 1)
    return [
        jax.lax.rsqrt(jnp.sqrt(m.real) + floor.astype(m.real.dtype)).astype(m.dtype)
        for m in mean_square
    ]
