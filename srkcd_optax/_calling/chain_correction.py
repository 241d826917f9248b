"""Carries what came before the optimizer in a chain into every stage.

The chain has made the incoming update u from the loss's own gradient g(w_0).
"""

from collections.abc import Callable
from typing import NamedTuple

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


def decay(incoming: Vector, first: Vector, params: Vector) -> jax.Array:
    """μ, if the chain has added μ w_0 to the entries that it has changed; otherwise 0."""
    incoming, first, params = jax.lax.stop_gradient((incoming, first, params))
    peak, size = (trees.invertible(trees.largest(x)) for x in (incoming, params))
    changed, zeros = list(map(_changed, incoming, first)), trees.zeros_like(params)
    shift, uphill, way = (
        trees.where(changed, trees.scale(1 / unit, x), zeros)
        for x, unit in ((trees.subtract(incoming, first), peak), (first, peak), (params, size))
    )
    pairs = [(shift, shift), (uphill, uphill), (way, way), (shift, uphill), (shift, way)]
    *squares, along_uphill, along_way = trees.totals(*(trees.products(*pair) for pair in pairs))
    length, slope, reach = map(jnp.sqrt, squares)
    # Where the gradient points that way too, the chain may as well have lengthened it.
    decays = (along_way > PARALLEL * length * reach) & (along_uphill <= PARALLEL * length * slope)
    return jnp.where(decays, trees.ratio(length, reach) * (peak / size), 0)


def decayed(shifted: Vector, incoming: Vector, first: Vector, penalty: Vector) -> Vector:
    """Adds the `penalty`, which is μ (w_j - w_0), to the entries that the chain has changed."""
    return trees.where(list(map(_changed, incoming, first)), trees.add(shifted, penalty), shifted)


class Limit(NamedTuple):
    """What `limited` needs that no stage changes.

    Attributes:
      peak: u's largest entry, and the unit of the squares.
      local: the square of `LOCAL` times the length of g(w_0).
      acts: whether the chain's shift is more than `SLIGHT`.
    """

    peak: jax.Array
    local: jax.Array
    acts: jax.Array


def limit(incoming: Vector, first: Vector) -> Limit:
    incoming, first = jax.lax.stop_gradient((incoming, first))
    first = trees.where(list(map(jnp.isfinite, first)), first, incoming)
    peak = trees.largest(incoming)
    vectors = incoming, first, trees.subtract(incoming, first)
    start, own, shift = trees.totals(*(_squares(x, peak) for x in vectors))
    return Limit(peak, LOCAL**2 * own, shift > SLIGHT**2 * start)


def limited(
    limit: Limit, shifted: Vector, incoming: Vector, first: Vector, decayed: Vector | None = None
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
    stage, start, changed = (_squares(x, limit.peak) for x in (wanted, incoming, change))
    beyond = [(x > limit.peak.astype(x.dtype)).astype(x.dtype) for x in map(jnp.abs, wanted)]
    growth, entries_beyond, distance = trees.totals(trees.subtract(stage, start), beyond, changed)
    strays = limit.acts & ((growth > 0) | ((entries_beyond > 0) & (distance > limit.local)))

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


def _squares(vector: Vector, unit: jax.Array) -> Vector:
    shrunk = trees.scale(1 / trees.invertible(unit), jax.lax.stop_gradient(vector))
    return trees.products(shrunk, shrunk)


def _changed(incoming: jax.Array, first: jax.Array) -> jax.Array:
    return (incoming != first) & (incoming != 0) & jnp.isfinite(first)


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
