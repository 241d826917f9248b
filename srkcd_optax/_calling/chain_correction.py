"""Carries what came before the optimizer in a chain into every stage.

The chain has made the incoming update u from the loss's own gradient g(w_0).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import trees

PARALLEL = 0.995  # a cosine
LOCAL = 0.25  # of g(w_0): a smaller change of the gradient shows no uneven clipping
SLIGHT = 0.01  # of u: a shorter shift pushes nowhere, and may be rounding


def masked(incoming: Vector, first: Vector, replaced: list[bool]) -> list[jax.Array]:
    """For each leaf, whether its zeros are those of a mask in the chain.

    A mask shows on entries that had a gradient, and the leaf's other zeros may be its too. On a
    leaf without any gradient, it shows only in that the array was `replaced`. But `jax.jit`
    replaces arrays too: all of them, and without a change.
    """
    acts: jax.typing.ArrayLike = True
    if all(replaced):
        u, g = jax.lax.stop_gradient((incoming, first))
        acts = trees.largest(trees.subtract(u, g)) > SLIGHT * trees.largest(u)

    def is_masked(u: jax.Array, g: jax.Array, other: bool) -> jax.Array:
        shows = jnp.any((u == 0) & (g != 0))
        return shows | (acts & jnp.all(u == 0)) if other else shows

    return list(map(is_masked, incoming, first, replaced))


def correction(incoming: Vector, first: Vector, replaced: list[bool]) -> Callable[[Vector], Vector]:
    """Returns the map from g(w_j) to the shifted gradient g(w_j) + u - g(w_0).

    Two kinds of entry keep u in every stage: those that are `masked`, and those whose g(w_0)
    is not finite.
    """
    rules = list(map(_rule, incoming, first, masked(incoming, first, replaced)))
    return lambda gradient: [rule(g) for rule, g in zip(rules, gradient, strict=True)]


def decay(incoming: Vector, first: Vector, params: Vector) -> Vector:
    """μ for the entries that the chain has changed, if it has added μ w_0 to them; otherwise 0."""
    incoming, first, params = jax.lax.stop_gradient((incoming, first, params))
    pairs = zip(incoming, first, strict=True)
    changed = [(u != g) & (u != 0) & jnp.isfinite(g) for u, g in pairs]
    zeros = trees.zeros_like(params)
    (shift, length), (way, size), (uphill, _) = (
        trees.unit(trees.where(changed, x, zeros))
        for x in (trees.subtract(incoming, first), params, first)
    )
    # Where the gradient points that way too, the chain may as well have lengthened it.
    decays = (trees.dot(shift, way) > PARALLEL) & (trees.dot(shift, uphill) < PARALLEL)
    factor = jnp.where(decays, trees.ratio(length, size), 0)
    return trees.scale(factor, [c.astype(w.dtype) for c, w in zip(changed, params, strict=True)])


def limited(
    shifted: Vector, incoming: Vector, first: Vector, decayed: Vector | None = None
) -> Vector:
    """What a stage follows: the `shifted` gradient, unless it strays. Then u + c (g(w_j) - g(w_0)).

    With c = min(1, |u / g(w_0)|) in each entry, that is as if every stage were clipped like the
    first. Where the loss has kinks or saturates, what clipping took off would otherwise be a long
    push uphill. That shows as a gradient that is longer than u, which no stable step on a convex
    quadratic has, or as an entry beyond u's largest.

    The vectors are in the variables in which the step is not preconditioned. `decayed` is
    `shifted` plus μ (w_j - w_0), and takes its place unless it strays.
    """
    wanted, change = shifted if decayed is None else decayed, trees.subtract(shifted, incoming)
    seen = jax.lax.stop_gradient((wanted, incoming, first, change, trees.subtract(incoming, first)))
    peak = trees.largest(seen[1])
    stage, start, own, changed, shift = (
        trees.dot(x, x) for x in trees.scale(1 / trees.invertible(peak), seen)
    )
    strays = (stage > start) | ((trees.largest(seen[0]) > peak) & (changed > LOCAL**2 * own))
    strays &= shift > SLIGHT**2 * start

    def clipped(shifted: jax.Array, u: jax.Array, g: jax.Array, change: jax.Array) -> jax.Array:
        shrunk = jnp.abs(u) < jnp.abs(g)
        share = jnp.abs(u) / jnp.where(shrunk, jnp.abs(g), 1)
        return jnp.where(shrunk, u + share.astype(u.dtype) * change, shifted)

    return trees.select(strays, list(map(clipped, shifted, incoming, first, change)), wanted)


def repaired(incoming: Vector, first: Vector) -> Vector:
    """g(w_0), with u where the chain has replaced an entry that was not finite.

    If the chain has left nothing to follow, the point itself is at fault, and that still shows.
    """
    follows = trees.any_of([u != 0 for u in incoming])
    pairs = zip(incoming, first, strict=True)
    return [jnp.where(follows & ~jnp.isfinite(g), u, g) for u, g in pairs]


def _rule(
    incoming: jax.Array, first: jax.Array, has_mask: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    if incoming is first:
        return lambda gradient: gradient

    def rule(gradient: jax.Array) -> jax.Array:
        # Without the barrier, XLA would keep the shift and the flags for the whole loop.
        g, u, g0 = jax.lax.optimization_barrier((gradient, incoming, first))
        # Each order of the sum loses something to rounding: a small g, or a clipped u.
        shift = u - g0
        shifted = jnp.where(jnp.abs(shift) <= jnp.abs(u), g + shift, (g - g0) + u)
        return jnp.where((has_mask & (u == 0)) | ~jnp.isfinite(g0), u, shifted)

    return rule
