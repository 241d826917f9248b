"""Chebyshev stages that take the direction for one shift to those for smaller ones."""

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._gauss_newton.householder import product
from srkcd_optax._gauss_newton.metric import Metric
from srkcd_optax._stages import coefficients
from srkcd_optax._stages.stepper import Recurrence, chebyshev_step

STAGES, DAMPING = 12, 5.0
RUNGS = 4  # the smaller shifts, each a quarter of the last


def ladder(metric: Metric, direction: jax.Array, shifted: jax.Array) -> jax.Array:
    """A row for the factor's shift and each smaller one. `shifted` is the shift's part of M's I.

    For t times the shift, x + (t - 1) M⁻¹ x is the factor's direction. That matrix's spectrum
    lies between t and 1. The stages start from that direction, so its stiff part stays exact.
    """
    dtype, start = direction.dtype, jnp.tile(direction[None], (RUNGS, 1))
    drops = jnp.asarray(1 - 0.25 ** np.arange(1, RUNGS + 1), dtype)[:, None]

    def gradient_at(x: jax.Array) -> jax.Array:
        return x - start - drops * metric.inverse(shifted[None] * x)

    length = (2 + DAMPING / STAGES**2) / coefficients.omega1(STAGES, DAMPING)
    recurrence = Recurrence(
        gradient_at, jnp.asarray(length, dtype), STAGES, jnp.asarray(DAMPING, dtype)
    )
    found = start + chebyshev_step(recurrence, start, gradient_at(start))
    return jnp.concatenate([direction[None], found])


def between(rungs: jax.Array, depth: jax.Array) -> jax.Array:
    """The direction for 4^-depth times the factor's shift, by interpolation."""
    weights = jnp.maximum(1 - jnp.abs(depth - jnp.arange(len(rungs), dtype=depth.dtype)), 0)
    return product(weights, rungs)
