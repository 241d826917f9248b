"""The way down from the incoming gradient, and how far the radius lets a step follow it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms, units
from srkcd_optax._kronecker import aftermath, drift, momentum, preconditioner
from srkcd_optax._kronecker.preconditioner import Factor
from srkcd_optax._kronecker.rotation import Rotation
from srkcd_optax._kronecker.state import Parts
from srkcd_optax._stages import trees

FLAT = 0.2  # of the run, before the decay begins
END = 1e-3
LENGTH_RATE = 0.1
ASTRAY = 0.5  # a sine


class Settings(NamedTuple):
    """The arguments of `srkcd_kronecker`. A traced one that is negative or infinite is NaN."""

    total_steps: jax.Array
    damping: jax.Array
    max_stages: jax.Array
    momentum: jax.Array
    exponent: jax.Array
    radius: jax.Array


class Descent(NamedTuple):
    """What the step needs. Its loss is divided by `unit`, so that no square overflows.

    Attributes:
      factor: C.
      sizes: σ, or 0 for an entry that is held.
      entries: how many are not.
      unit: the length of the incoming gradient u in the leaves' units, or 1 if not `usable`.
      sound: whether the loss's own gradient is finite, and the loss as far as it is known.
      finite: whether u is too.
      usable: whether it is finite and not zero.
      gradient: Cᵀu.
      direction: C Cᵀu.
      length: its root mean square, in the leaves' units.
      excess: that length over its usual one.
      trust: the factor on the radius.
      wanted: the step size that the radius allows.
      shortest: the step size whose move barely stands out from rounding.
      share: of the stability limit that the step may use.
      cosine: between the gradient and the direction.
      fading: the decay over that of the last update.
      speed: the velocity's norm, in the leaves' units.
      lags: whether the chain has momentum, before the optimizer or after it.
    """

    factor: Factor
    sizes: Vector
    entries: jax.Array
    unit: jax.Array
    sound: jax.Array
    finite: jax.Array
    usable: jax.Array
    gradient: Vector
    direction: Vector
    length: jax.Array
    excess: jax.Array
    trust: jax.Array
    wanted: jax.Array
    shortest: jax.Array
    share: jax.Array
    cosine: jax.Array
    fading: jax.Array
    speed: jax.Array
    lags: jax.Array


@jax.jit
def find(
    origin: Origin, parts: Parts, rotation: Rotation, settings: Settings, scales: Vector | None
) -> tuple[Descent, Parts]:
    settings, count = stop_gradient(settings), parts.counters.count
    sizes = units.advance(parts.sizes, origin.params, origin.incoming, rotation.bundles, True)
    free = _free(origin, parts.momentum.velocity)
    entries, moving = jnp.maximum(trees.total(free), 1), trees.multiply(sizes, free)

    sized = trees.multiply(origin.incoming, sizes)
    learnt, rotation = preconditioner.turn(parts.learnt, rotation, count, settings.exponent)
    learnt, gradient, change = preconditioner.advance(
        learnt, rotation, sized, entries, count, settings.exponent
    )
    factor = Factor(learnt.sketch, learnt.diagonal, rotation, moving)
    gradient_norm = norms.norm(sized)
    peak = (
        gradient_norm if origin.gradient is None else trees.largest(stop_gradient(origin.gradient))
    )
    sound = jnp.isfinite(origin.loss + peak)
    finite = sound & jnp.isfinite(gradient_norm)
    usable = finite & (gradient_norm > 0)
    unit = trees.invertible(jnp.where(usable, gradient_norm, 1))
    gradient = trees.scale(1 / unit, gradient)
    direction = factor.to_move(gradient)

    way, velocity = units.relative(direction, moving), parts.momentum.velocity
    norm = trees.invertible(jnp.where(usable, norms.length(way), 1))
    speed = norms.length(units.relative(velocity, moving))
    # Not with the relative velocity, which would then take memory until the way is known.
    heading = trees.ratio(-norms.dot(units.relative(way, moving), velocity), norm * speed)
    cosine = norms.dot(gradient, gradient) / norm
    root = jnp.sqrt(entries)
    reached = norms.length(units.relative(origin.params, moving)) / root
    drifts = usable & drift.is_network(rotation.bundles.shapes)
    drifts &= drift.drifts(parts.losses, unit * cosine * root, speed / root, reached)
    reviewed = momentum.review(parts.momentum, heading, usable, drifts)
    seen = aftermath.look_back(parts.aftermath, origin)
    lags = seen.carried | _lags(origin, moving, unit, change)

    decay, logarithm = _decay(count, settings), jnp.log(norm) + jnp.log(unit)
    usual = jnp.where(parts.momentum.age > 0, parts.usual_length, logarithm)
    excess = jnp.exp(logarithm - usual)
    # In proportion to the gradient, so that the mean gradient is the one that counts.
    filled = jnp.minimum(decay * excess, 1)
    trust = jnp.minimum(reviewed.trust, reviewed.trust**decay)  # growth must not undo the decay
    # Momentum after the optimizer takes the place of ours, but averages where ours adds up.
    gain = jnp.where(seen.carried, 1 / (1 - settings.momentum**momentum.MOST_SHORTENED), 1)
    wanted = gain * trust * settings.radius * filled * root / norm

    if scales is not None:  # outside the statistics, which would undo them
        factor = factor._replace(units=trees.multiply(moving, [jnp.sqrt(s) for s in scales]))
        gradient = factor.from_gradient(trees.scale(1 / unit, origin.incoming))
        direction = factor.to_move(gradient)
        norm = trees.invertible(norms.length(units.relative(direction, moving)))
    length = norm / root
    epsilon = jnp.max(jnp.array([0.0, *origin.epsilons], length.dtype))
    shortest = epsilon ** (2 / 3) * jnp.maximum(reached, 1) / length
    share = decay * jnp.minimum(reviewed.trust, 1)
    way_down = factor, moving, entries, unit, sound, finite, usable, gradient, direction, length
    fading = decay / _decay(count - 1, settings)
    limits = excess, trust, wanted, shortest, share
    descent = Descent(*way_down, *limits, cosine, fading, speed, lags)
    usual = jnp.where(usable, usual + LENGTH_RATE * (logarithm - usual), parts.usual_length)
    return descent, parts._replace(
        sizes=sizes,
        learnt=learnt,
        momentum=reviewed,
        usual_length=usual,
        aftermath=seen,
    )


def _free(origin: Origin, velocity: Vector) -> Vector:
    """1, or 0 for an entry that is held, that the chain has zeroed, or that has never moved."""
    own = origin.incoming if origin.gradient is None else origin.gradient
    entries = zip(origin.incoming, own, velocity, strict=True)
    free = [(u != 0) | ((g == 0) & (v != 0)) for u, g, v in entries]
    if origin.region is not None:
        free = jax.tree.map(jnp.logical_and, free, origin.region.free)
    return [flag.astype(u.dtype) for flag, u in zip(free, origin.incoming, strict=True)]


def _lags(origin: Origin, sizes: Vector, unit: jax.Array, change: jax.Array) -> jax.Array:
    """Whether the chain has added momentum already. Two in series oscillate.

    The incoming update is then far from every positive multiple of the loss's own gradient,
    and yet has little `change` from the last one. Noise makes it far only by making it change.
    """
    if origin.gradient is None:
        return jnp.array(False)
    incoming = trees.scale(1 / unit, trees.multiply(origin.incoming, sizes))
    own, own_norm = norms.unit(trees.multiply(origin.gradient, sizes))
    along = jnp.maximum(norms.dot(incoming, own), 0)
    distance = norms.length(trees.add_scaled(incoming, -along, own))
    return unit * distance > jnp.maximum(jnp.minimum(own_norm, ASTRAY * unit), change)


def _decay(count: jax.Array, settings: Settings) -> jax.Array:
    """Falls from 1 to `END`, and stays there after the run. It is NaN for bad settings."""
    progress = count.astype(settings.total_steps.dtype) / settings.total_steps
    late = jnp.clip((progress - FLAT) / (1 - FLAT), 0, 1)
    valid = ~jnp.isnan(sum(settings)) & (settings.momentum < 1) & (settings.exponent <= 1)
    return jnp.where(valid, END + (1 - END) * (1 + jnp.cos(jnp.pi * late)) / 2, jnp.nan)
