"""A running estimate of the top curvature, for a small share of the gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control.checked_step import CheckedStep
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

PRODUCT_COST = 2  # gradients that a Hessian-vector product counts as
_COLD_ITERATIONS = 5
_EARLY_STEPS = 10  # all are measured, because curvature changes fastest at first
_INTERVAL = 20  # gradients between later measurements
_FALL = 0.3  # the share of the way down to a lower measurement


class Estimate(NamedTuple):
    curvature: jax.Array
    probe: Vector  # the direction that it was found in; zero if there is none


def is_due(count: jax.Array, unmeasured: jax.Array) -> jax.Array:
    """Whether to measure, `unmeasured` gradients after the last time."""
    return (count < _EARLY_STEPS) | (unmeasured >= _INTERVAL)


def next_unmeasured(
    unmeasured: jax.Array, measured: jax.Array, cost: jax.Array, accepted: jax.Array
) -> jax.Array:
    """Counts a step's gradients. A rejection makes a measurement due at once."""
    return jnp.where(accepted, jnp.where(measured, 0, unmeasured) + cost, _INTERVAL)


def envelope(curvature: jax.Array, measured: jax.Array, slowdown: Any = 1.0) -> jax.Array:
    """Rises at once and falls slowly, so as to cover the sharper batches."""
    followed = jnp.maximum(measured, curvature + _FALL / slowdown * (measured - curvature))
    return jnp.where(jnp.isfinite(measured), followed, curvature)


def refresh(landscape: Landscape, estimate: Estimate, due: jax.Array) -> tuple[Estimate, jax.Array]:
    """Continues the power iteration if that is due. Also returns the gradients spent."""

    def cold_start() -> Vector:
        # The gradient leans towards high curvature; noise covers what it lacks.
        noise = trees.random_like(jax.random.key(0), landscape.gradient)
        return trees.add(trees.unit(noise)[0], trees.scale(2, trees.unit(landscape.gradient)[0]))

    def iterate(_: jax.Array, current: Estimate) -> Estimate:
        probe, length = trees.unit(landscape.hessian_product(current.probe))
        return Estimate(length, probe)

    def measure() -> tuple[Estimate, jax.Array]:
        warm = trees.norm(estimate.probe) > 0
        start, _ = trees.unit(jax.lax.cond(warm, lambda: estimate.probe, cold_start))
        iterations = jnp.where(warm, jnp.int32(1), jnp.int32(_COLD_ITERATIONS))
        found = jax.lax.fori_loop(0, iterations, iterate, estimate._replace(probe=start))
        probe = trees.select(jnp.isfinite(found.curvature), found.probe, estimate.probe)
        curvature = envelope(estimate.curvature, found.curvature)
        return Estimate(curvature, probe), PRODUCT_COST * iterations

    return jax.lax.cond(due, measure, lambda: (estimate, jnp.int32(0)))


def learn_from(step: CheckedStep, estimate: Estimate) -> Estimate:
    """A step that met more curvature than expected has also found its direction."""
    sharper = ~step.ok & jnp.isfinite(step.curvature) & (step.curvature > estimate.curvature)
    # A step that has run far away overstates what the next, shorter one will meet.
    ceiling = jnp.where(estimate.curvature > 0, 4 * estimate.curvature, jnp.inf)
    found = Estimate(jnp.minimum(step.curvature, ceiling), trees.unit(step.increment)[0])
    return trees.select(sharper, found, estimate)
