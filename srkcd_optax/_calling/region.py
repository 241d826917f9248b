"""Where an automatic update may go: within `project`'s set, and with some entries held.

An entry is held if its scale is 0, or if it is on a bound of a box that descent would cross.
Its gradient is then hidden for this update, so that curvature, checks and momentum all work on
the others, whose gradient does vanish at the solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._stages import trees


class Region(NamedTuple):
    """What `_engine` has to know.

    Attributes:
      free: False for the entries that are held.
      hidden: the incoming update on those, where it is finite.
      inside: whether the parameters are allowed. If not, the update only takes them there.
    """

    free: Vector
    hidden: Vector
    inside: jax.Array


def of(objective: Objective, bundles: Bundles) -> Region | None:
    constraint, factors, incoming = objective.constraint, objective.factors, objective.incoming
    if constraint is None and factors is None:
        return None
    free = [jnp.ones_like(w, bool) for w in objective.start]
    if factors is not None:
        free = [f & (d != 0) for f, d in zip(free, factors, strict=True)]
    if constraint is not None and not constraint.coupled:
        free = [f & ~b for f, b in zip(free, constraint.blocks(incoming), strict=True)]
    hidden = [jnp.where(~f & jnp.isfinite(u), u, 0) for f, u in zip(free, incoming, strict=True)]
    return Region(bundles.join(free), bundles.join(hidden), _is_inside(objective))


def restrict(region: Region | None, vector: Vector) -> Vector:
    """The vector on the free entries, and 0 on the others."""
    return vector if region is None else trees.where(region.free, vector, trees.zeros_like(vector))


def made(region: Region | None, wanted: Vector, reached: Vector, cut: Vector) -> Vector:
    """The move that is really made. Where nothing was cut, `reached` is only `wanted` rounded."""
    return trees.where(cut, reached, restrict(region, wanted))


def _is_inside(objective: Objective) -> jax.Array:
    constraint, start = objective.constraint, jax.lax.stop_gradient(objective.start)
    if constraint is None:
        return jnp.array(True)
    distance = trees.norm(trees.subtract(constraint.nearest(start), start))
    # Only a box's projection leaves its own results exactly as they are.
    epsilon = max(map(trees.epsilon, objective.leaves.dtypes), default=0)
    return distance <= (epsilon**0.5 if constraint.coupled else 0) * trees.norm(start)
