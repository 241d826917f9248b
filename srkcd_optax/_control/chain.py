"""Guards against what comes before the optimizer in a chain.

The stages hold the chain's share of the gradient, u - g(w0), fixed. They stabilise none
of it: a long step after `optax.scale(3)` goes three times the way to the minimum, and
weight decay is only stable while the step size times the decay is below 2.
"""

from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges
from srkcd_optax._control.checked_step import Step
from srkcd_optax._control.curvature import Estimate
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

_WORTH_SHORTENING = 0.7
_MIN_COSINE = 0.9


def useful_share(landscape: Landscape, estimate: Estimate, step: Step) -> jax.Array:
    """The share of a step that ends near the loss's own minimum along it, or 1.

    Weight decay rightly carries a step past that minimum. So the share takes back no
    more than the chain has lengthened the gradient by, and always leaves a little too
    much: a step that stopped on the minimum could never get across.
    """
    assert landscape.origin.gradient is not None
    own, x = landscape.from_gradient(landscape.origin.gradient), step.displacement
    descent = -gauges.dot(own, x)
    bend = gauges.dot(trees.subtract(step.gradient, landscape.gradient), x)
    unchained = trees.ratio(gauges.overlap(own, x), gauges.overlap(landscape.gradient, x), 1)
    resolved = trees.ratio(estimate.resolution, gauges.length(x), 1)
    share = jnp.maximum(jnp.maximum(1.2 * trees.ratio(descent, bend, 1), unchained), resolved)
    return jnp.where((descent > 0) & (share < _WORTH_SHORTENING), share, 1)


def decay_limit(
    origin: Origin, factors: Vector | None, last_move: Vector, last_step_size: jax.Array
) -> Any:
    """The inverse of the chain's weight decay, if that is about to undo all of the last move."""
    if origin.gradient is None:
        return jnp.inf
    incoming, own = origin.incoming, origin.gradient
    if factors is not None:
        incoming, own = trees.multiply(factors, incoming), trees.multiply(factors, own)
    added, length = gauges.unit(trees.subtract(incoming, own))
    push = jnp.minimum(gauges.dot(incoming, last_move), length * gauges.dot(added, last_move))
    reverses = last_step_size * push > gauges.dot(last_move, last_move)
    inverse = trees.ratio(gauges.dot(added, origin.params), length)
    return jnp.where(reverses & (inverse > 0), inverse, jnp.inf)


def gain(origin: Origin, factor: jax.Array, length: jax.Array) -> tuple[Any, Any]:
    """Whether the incoming update follows the gradient, and how many times longer it is.

    If it does not follow, the chain may have added momentum already, and two in series
    oscillate. The gain is then given as 1, as is one below 1. `length` is the incoming
    update's, times a `factor` that brings its square into range.
    """
    if origin.gradient is None:
        return True, 1
    own, incoming = trees.scale(factor, origin.gradient), trees.scale(factor, origin.incoming)
    own_length = gauges.length(own)
    follows = gauges.dot(incoming, own) >= _MIN_COSINE * length * own_length
    return follows, jnp.where(follows, jnp.maximum(trees.ratio(length, own_length), 1), 1)


def decay_limit_along(origin: Origin, direction: Vector, steepness: jax.Array) -> jax.Array:
    """The multiple of a step's `direction` at which the chain's weight decay alone cancels it.

    `steepness` is the incoming update's length.
    """
    assert origin.gradient is not None
    outwards, norm = gauges.unit(origin.params)
    incoming, own = (trees.scale(1 / steepness, g) for g in (origin.incoming, origin.gradient))
    decay = trees.ratio(gauges.dot(trees.subtract(incoming, own), outwards), norm)
    bend = decay * gauges.dot(direction, direction)
    return trees.ratio(gauges.dot(incoming, direction), bend, jnp.inf)
