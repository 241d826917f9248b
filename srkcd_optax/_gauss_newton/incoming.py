"""Explains the incoming update by the loss's gradient: a factor, weight decay, clipping, a rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._calling import chain_correction
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton.residuals import flatten, for_both_parts, lengths
from srkcd_optax._stages import trees

ALIGNED = 0.9999  # the cosine from which clipping has left the gradient's direction as it was
CLIPPED = 10.0  # how far the entries that were shrunk outweigh the others, if it was clipping
UNEXPLAINED = 0.1  # the most of a leaf's shift that weight decay may leave
MARGIN = 4.0  # times the gradient's rounding error: a shorter shift is none


class Incoming(NamedTuple):
    """Flat vectors. The gradients are 0 where an entry is not `free`.

    Attributes:
      params: the parameters.
      spacing: about a unit in the last place of each, or 0 if it is not `free`.
      edges: where each leaf begins, and where the last one ends.
      free: False for the entries that the chain has masked.
      update: the incoming one.
      own: the gradient of `value_fn`, rounded as the caller's is.
      given: the caller's `grad`, if there is one.
      epsilon: the relative spacing of the coarsest parameters.
    """

    params: jax.Array
    spacing: jax.Array
    edges: jax.Array
    free: jax.Array
    update: jax.Array
    own: jax.Array
    given: jax.Array | None
    epsilon: float


class Added(NamedTuple):
    """What the chain has added to the gradient: μ w + e.

    Attributes:
      decay: μ, for each entry.
      rest: e.
      clipped: whether the chain has clipped, and added nothing but decay.
      share: a factor on the step, for that.
    """

    decay: jax.Array
    rest: jax.Array
    clipped: jax.Array
    share: jax.Array


def read(objective: Objective) -> Incoming:
    """Call it outside `full_precision`. Under `jit`, XLA merges its gradient with the caller's."""
    given, dtype, leaves = objective.at_start[0], objective.dtype, objective.leaves
    own = leaves.rounded(objective.evaluate(objective.start)[0] if objective.has_grad else given)
    pairs = zip(
        chain_correction.masked(objective.incoming, own, objective.replaced),
        objective.incoming,
        strict=True,
    )
    free = for_both_parts([(mask & (u == 0)).astype(u.dtype) for mask, u in pairs], dtype) == 0
    update, own_flat, given_flat = (
        jnp.where(free, flatten(x, dtype), 0) for x in (objective.incoming, own, given)
    )
    pairs = zip(objective.start, leaves.dtypes, strict=True)
    return Incoming(
        flatten(objective.start, dtype),
        jnp.where(free, flatten([x * trees.epsilon(kind) for x, kind in pairs], dtype), 0),
        jnp.asarray(np.cumsum([0, *lengths(objective.start)]), jnp.int32),
        free,
        update,
        own_flat,
        given_flat if objective.has_grad else None,
        max(map(trees.epsilon, leaves.dtypes)),
    )


@jax.jit
def explain(
    incoming: Incoming, exact: jax.Array, noise: jax.Array, sizes: jax.Array, had_rest: jax.Array
) -> Added:
    """`exact` is the gradient from the residuals, and `sizes` is 0 where an entry is not free.

    `noise` is the length, in the sizes' units, of what the residuals' rounding does to a gradient.
    """
    incoming, exact, noise, sizes = jax.lax.stop_gradient((incoming, exact, noise, sizes))
    params, _, _, _, update, own, given, epsilon = incoming
    unchained = own if given is None else given
    is_decay = chain_correction.decay([update], [unchained], [params]) > 0
    # At the minimum with a penalty, the update is rounding error, which can look like anything.
    settled = had_rest & (trees.norm(update) < epsilon**0.5 * trees.norm(unchained))
    followed = jnp.where(settled, update, _unscaled(incoming, unchained, sizes, is_decay))

    # Two evaluations of one gradient may round differently. A `grad` that is near ours is the
    # same gradient, and then the chain's shift is known without that doubt.
    errors = [epsilon * own, own - exact, unchained - own, followed - own, followed - unchained]
    least, rounding, apart, from_own, from_given = jax.vmap(trees.norm)(
        sizes[None] * jnp.stack(errors)
    )
    doubt = MARGIN * (least + rounding + noise)
    agrees = (apart <= doubt) & (given is not None)
    counts = jnp.where(agrees, from_given > MARGIN * least, from_own > doubt) | is_decay
    gradient = jnp.where(agrees, unchained, own)
    shift = jnp.where(counts, followed - gradient, 0)

    changed = shift != 0
    where = jnp.stack([changed, changed & ~_is_shrunk(followed, gradient)])
    found = jax.vmap(_along, (None, None, 0))(incoming, shift, jnp.where(where, sizes[None], 0))
    decay, beside_clipping = jnp.where(changed[None], jnp.maximum(found, 0), 0)
    decay = jnp.where(_is_explained(incoming, shift, decay, is_decay), decay, 0)
    (witnesses,) = _leaf_sums(incoming, where[1].astype(shift.dtype))
    beside_clipping = jnp.where(witnesses > 1, beside_clipping, 0)  # some μ fits any one entry
    clipped, share = _clipping(
        followed, gradient + beside_clipping * params, sizes, settled, had_rest
    )
    clipped &= counts & ~is_decay & (agrees | (given is None))
    others = decay, shift - decay * params, jnp.ones_like(share)
    decay, rest, share = trees.select(
        clipped, (beside_clipping, jnp.zeros_like(shift), share), others
    )
    return Added(decay, rest, clipped, share)


def _along(incoming: Incoming, vector: jax.Array, sizes: jax.Array) -> jax.Array:
    """Leaf by leaf, the μ for which μ w is nearest to `vector` where the sizes are not 0."""
    way = trees.ratio(incoming.params, sizes)
    return trees.ratio(*_leaf_sums(incoming, vector * way, incoming.params * way))


def _leaf_sums(incoming: Incoming, *vectors: jax.Array) -> jax.Array:
    """For each vector, and in every entry, the sum over that entry's leaf."""
    place, edges = jnp.arange(len(incoming.params), dtype=jnp.int32)[None], incoming.edges[:, None]
    inside = ((edges[:-1] <= place) & (place < edges[1:]))[None]  # JAX 0.6 cannot shard a scatter
    sums = jnp.sum(jnp.where(inside, jnp.stack(vectors)[:, None], 0), axis=2, keepdims=True)
    return jnp.sum(jnp.where(inside, sums, 0), axis=1)


def _is_explained(
    incoming: Incoming, shift: jax.Array, decay: jax.Array, is_decay: jax.Array
) -> jax.Array:
    """Whether two entries or more agree on μ, in the leaf or in all.

    A false μ is huge near w = 0, and would hold the parameters there.
    """
    ones = (shift != 0).astype(shift.dtype)
    left, whole, count = _leaf_sums(
        incoming, jnp.abs(shift - decay * incoming.params), jnp.abs(shift), ones
    )
    return ((left < UNEXPLAINED * whole) & (count > 1)) | (is_decay & (jnp.sum(ones) > 1))


def _unscaled(
    incoming: Incoming, gradient: jax.Array, sizes: jax.Array, is_decay: jax.Array
) -> jax.Array:
    """u / c, if u is c g, or that with weight decay. Clipping the norm thus drops out."""
    update, both = incoming.update, jnp.stack([gradient, incoming.update])
    along = jax.vmap(_along, (None, 0, None))(incoming, both, sizes)
    across = both - along * jnp.where(sizes > 0, incoming.params, 0)[None]
    ways, norms = jax.vmap(trees.unit)(jnp.concatenate([across, both]))
    tolerance = incoming.epsilon**0.5
    parallel = jax.vmap(trees.norm)(ways[::2] - ways[1::2]) < tolerance
    undo = trees.ratio(norms[::2], norms[1::2], 1)
    seen = norms[0] > tolerance * norms[2]  # or it may be rounding alone
    (count,) = _leaf_sums(incoming, (sizes > 0).astype(sizes.dtype))
    # Each leaf loses a dimension to its μ, and in one dimension all vectors are parallel.
    seen &= jnp.sum(jnp.where(sizes > 0, trees.ratio(count - 1, count), 0)) > 1.5
    with_decay = parallel[0] & seen & (jnp.abs(undo[0] - 1) > chain_correction.SLIGHT)
    alone = parallel[1] & ~is_decay & jnp.any(update != gradient)
    return update * jnp.where(with_decay, undo[0], jnp.where(alone, undo[1], 1))


def _is_shrunk(update: jax.Array, gradient: jax.Array) -> jax.Array:
    return (jnp.sign(update) == jnp.sign(gradient)) & (jnp.abs(update) < jnp.abs(gradient))


def _clipping(
    update: jax.Array,
    gradient: jax.Array,
    sizes: jax.Array,
    settled: jax.Array,
    had_rest: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Whether the chain has only clipped, and the share of the step that is then taken.

    As a force, what clipping took off would drive the parameters along flat directions.
    But a penalty near its minimum can look the same. Its update is short, so the step must be
    too. Only clipping keeps the direction, or makes the largest entries equal, so only that
    counts as clipping once a penalty has been seen.
    """
    shrunk, change = _is_shrunk(update, gradient), sizes * (update - gradient)
    parts = [jnp.where(shrunk, change, 0), jnp.where(shrunk, 0, change)]
    cut, other, left, whole = jax.vmap(trees.norm)(
        jnp.stack([*parts, sizes * update, sizes * gradient])
    )
    equal = jnp.sum(shrunk & (jnp.abs(update) == jnp.max(jnp.abs(update)))) > 1
    aligned = trees.dot(trees.unit(update)[0], trees.unit(gradient)[0]) > ALIGNED
    share = jnp.minimum(trees.ratio(left, whole), 1)
    certain = (equal | aligned) & ~settled
    return (cut > CLIPPED * other) & (certain | ~had_rest), jnp.where(certain, 1, share)
