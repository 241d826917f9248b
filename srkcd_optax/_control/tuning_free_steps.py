"""The two kinds of step that `srkcd_tuning_free` takes: long and quiet, or short."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import curvature as curvatures
from srkcd_optax._control import noise
from srkcd_optax._control.checked_step import checked_step, longest_stiffness
from srkcd_optax._control.conjugate_momentum import Extended, extend
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

_GROW = 1.5
_SHRINK = 0.5
_MIN_STIFFNESS = 1e-12


class Memory(NamedTuple):
    """What a step hands to the next; see `TuningFreeState`. Vectors are in x."""

    estimate: curvatures.Estimate
    stiffness: jax.Array
    reach: jax.Array
    bend: jax.Array
    previous: Vector
    velocity: Vector


class Outcome(NamedTuple):
    """A step. Its displacement is `memory.previous`, if it is accepted."""

    memory: Memory
    accepted: jax.Array
    checked: jax.Array  # whether `memory.bend` was measured
    step_size: jax.Array
    stages: jax.Array
    gradients: jax.Array
    measuring: jax.Array  # further gradients, spent on curvature


def _next_stiffness(stiffness: jax.Array, accepted: jax.Array, at_most: jax.Array) -> jax.Array:
    changed = jnp.where(accepted, _GROW * stiffness, _SHRINK * jnp.minimum(stiffness, at_most))
    return jnp.clip(changed, _MIN_STIFFNESS, at_most)


def back_off(memory: Memory, overshot: jax.Array) -> Memory:
    """Shortens the next step and restarts the momentum, if the last one overshot."""
    return memory._replace(
        stiffness=jnp.where(overshot, _SHRINK / _GROW * memory.stiffness, memory.stiffness),
        reach=jnp.where(overshot, 0, memory.reach),
        bend=jnp.where(overshot, 0, memory.bend),
    )


def quiet_step(
    landscape: Landscape,
    memory: Memory,
    due: jax.Array,
    min_curvature: jax.Array,
    *,
    damping: jax.Array,
    max_stages: jax.Array,
    momentum: bool,
) -> Outcome:
    """A checked Chebyshev step that lengthens up to `max_stages`, and its extension."""
    estimate, measuring = curvatures.refresh(landscape, memory.estimate, due)
    curvature = jnp.maximum(estimate.curvature, min_curvature)
    longest = longest_stiffness(max_stages, damping)
    step_size = trees.ratio(jnp.minimum(memory.stiffness, longest), curvature)
    step = checked_step(landscape, step_size, curvature, damping, max_stages)

    plain = Extended(step.displacement, step.gradient, memory.reach)
    extends = step.ok & momentum
    result = jax.lax.cond(
        extends,
        lambda: extend(landscape, step, memory.previous, memory.bend, memory.reach),
        lambda: plain,
    )
    memory = Memory(
        estimate=curvatures.learn_from(step, estimate),
        stiffness=_next_stiffness(memory.stiffness, step.ok, longest),
        reach=result.reach,
        bend=trees.dot(trees.subtract(result.gradient, landscape.gradient), result.displacement),
        previous=result.displacement,
        velocity=trees.zeros_like(memory.velocity),
    )
    gradients = step.stages + extends.astype(jnp.int32)
    return Outcome(memory, step.ok, jnp.array(True), step_size, step.stages, gradients, measuring)


def noisy_step(
    landscape: Landscape,
    memory: Memory,
    due: jax.Array,
    min_curvature: jax.Array,
    *,
    noisy_steps: jax.Array,
    momentum: jax.Array,
) -> Outcome:
    """One stage. It is measured and checked only when due, or that would double its cost."""
    gradient, zero = landscape.gradient, jnp.zeros((), landscape.dtype)

    def measure() -> jax.Array:
        # Each batch has its own sharp directions, and its gradient lies along them.
        # A probe carried over from other batches misses them.
        sharpness = trees.norm(landscape.hessian_product(trees.unit(gradient)[0]))
        # As the data is fitted, sharp batches get rare but no less sharp. Forgetting
        # them at a fixed rate lets the step grow until one of them wrecks the fit.
        return curvatures.envelope(memory.estimate.curvature, sharpness, noise.age(noisy_steps))

    curvature = jax.lax.cond(due, measure, lambda: memory.estimate.curvature)
    stiffness = jnp.minimum(memory.stiffness, 1) * noise.stiffness(noisy_steps)
    step_size = trees.ratio(stiffness, jnp.maximum(curvature, min_curvature))
    own, zeros = trees.scale(-step_size, gradient), trees.zeros_like(gradient)
    velocity = trees.select(momentum, noise.next_momentum(memory.velocity, own, noisy_steps), zeros)
    displacement = trees.add(own, velocity)

    def check() -> tuple[jax.Array, jax.Array]:
        end_gradient, finite = landscape.evaluate(displacement)
        bend = trees.dot(trees.subtract(end_gradient, gradient), displacement)
        bend = jnp.where(finite, bend, jnp.nan)
        return bend, landscape.secant_curvature(bend, displacement)

    bend, met = jax.lax.cond(due, check, lambda: (zero, zero))
    accepted = jnp.isfinite(bend + trees.dot(gradient, displacement)) & (step_size * met <= 2)
    # The secant also sees kinks, of which the Hessian knows nothing.
    curvature = jnp.where(jnp.isfinite(met), jnp.maximum(curvature, met), curvature)
    memory = Memory(
        estimate=memory.estimate._replace(curvature=curvature),
        stiffness=_next_stiffness(memory.stiffness, accepted, zero + 1),
        reach=zero,
        bend=bend,
        previous=displacement,
        velocity=trees.select(accepted, velocity, zeros),
    )
    checks = due.astype(jnp.int32)
    measuring = (curvatures.PRODUCT_COST + 1) * checks
    return Outcome(memory, accepted, due, step_size, jnp.int32(1), jnp.int32(0), measuring)
