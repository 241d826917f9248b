"""Carries what came before the optimizer in a chain into every stage."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import trees


def correction(incoming: Vector, first: Vector) -> Callable[[Vector], Vector]:
    """Returns the map from g(w_j) to the stage gradient g(w_j) + u - g(w_0).

    `incoming` is u and `first` is g(w_0). Two kinds of entry keep u in every stage:
    those that the chain has masked, and those whose g(w_0) is not finite.
    """
    rules = [_rule(u, g) for u, g in zip(incoming, first, strict=True)]
    return lambda gradient: [rule(g) for rule, g in zip(rules, gradient, strict=True)]


def repaired(incoming: Vector, first: Vector) -> Vector:
    """g(w_0), with u where the chain has replaced an entry that was not finite.

    If the chain has left nothing to follow, the point itself is at fault, and that still shows.
    """
    follows = trees.any_of([u != 0 for u in incoming])
    pairs = zip(incoming, first, strict=True)
    return [jnp.where(follows & ~jnp.isfinite(g), u, g) for u, g in pairs]


def _rule(incoming: jax.Array, first: jax.Array) -> Callable[[jax.Array], jax.Array]:
    if incoming is first:
        return lambda gradient: gradient
    # A mask shows only on entries that had a gradient. The leaf's other zeros may be its too.
    masked = jnp.any((incoming == 0) & (first != 0))

    def rule(gradient: jax.Array) -> jax.Array:
        # Without the barrier, XLA would keep the shift and the flags for the whole loop.
        g, u, g0 = jax.lax.optimization_barrier((gradient, incoming, first))
        # Each order of the sum loses something to rounding: a small g, or a clipped u.
        shift = u - g0
        shifted = jnp.where(jnp.abs(shift) <= jnp.abs(u), g + shift, (g - g0) + u)
        return jnp.where((masked & (u == 0)) | ~jnp.isfinite(g0), u, shifted)

    return rule
