"""Keeps what `_engine.carry` needs to tell what the chain makes of an update.

It watches the entries that the update turns round. Momentum after the optimizer takes them on
the old way, which shows long before the two oscillate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import carry, norms
from srkcd_optax._stages import trees


class Aftermath(NamedTuple):
    """The state of this part.

    Attributes:
      turned: the velocity before the last update, in the entries where that went against it.
      position: the parameters before that update, dotted with `turned`.
      asked: the update, dotted with it.
      carried: whether the chain has momentum after the optimizer.
    """

    turned: Vector
    position: jax.Array
    asked: jax.Array
    carried: jax.Array


def start(params: Any) -> Aftermath:
    position, asked = (jnp.zeros((), trees.scalar_dtype(params)) for _ in range(2))
    return Aftermath(trees.working_zeros(params), position, asked, jnp.array(False))


def look_back(last: Aftermath, origin: Origin) -> Aftermath:
    found = carry.is_carried(last.carried, origin, last.turned, last.position, last.asked)
    return last._replace(carried=found)


@jax.jit
def advance(last: Aftermath, params: Vector, velocity: Vector, move: Vector) -> Aftermath:
    pairs = zip(*jax.lax.stop_gradient((velocity, move)), strict=True)
    turned = [jnp.where(jnp.real(jnp.conj(v) * x) < 0, v, 0) for v, x in pairs]
    return Aftermath(turned, norms.dot(params, turned), norms.dot(move, turned), last.carried)
