"""A random part of the update, which keeps the preconditioner informed.

Without batch noise, a stiff direction that has converged shows no variance. The
preconditioner would take it for flat, and its curvature would then cut every step short.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms, units
from srkcd_optax._kronecker.descent import Descent
from srkcd_optax._kronecker.secant import SPAN
from srkcd_optax._stages import directions, trees

SHARE = 0.25  # of the momentum's move


def add(
    descent: Descent,
    weight: jax.Array,
    span: jax.Array,
    seed: jax.Array,
    move: Vector,
) -> Vector:
    """The `move` has `weight` times the velocity. The loss is smooth over the `span` δ."""
    signs = directions.signs_like(seed, move, descent.factor.rotation.bundles.shifts())
    random = descent.factor.spread(signs)
    length = norms.length(units.relative(random, descent.sizes))
    wanted = jnp.minimum(
        SHARE * weight * descent.speed, jnp.minimum(span, SPAN) * jnp.sqrt(descent.entries)
    )
    return trees.add(move, stop_gradient(trees.scale(trees.ratio(wanted, length), random)))
