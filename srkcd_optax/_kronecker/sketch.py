"""The few directions that still hold most of the variance after the Kronecker factors.

Those see no correlation between layers. On a PINN, some dozens of directions across all
layers then limit the step, and this shrinks them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Leaf
from srkcd_optax._kronecker.eigh import eigh
from srkcd_optax._kronecker.rotation import contract
from srkcd_optax._stages import trees

BATCH = 32  # samples between two renewals
_USUAL_RANK, _LEAST_USEFUL_RANK = 192, 32
_ROOM = 2**22  # entries
RATE = 0.28  # the weight of a new batch
LEVEL = 3e-4  # shrinking begins at this share of the variance that the directions miss
RESOLUTION = 8.0  # roundings of the largest variance, below which `eigh` cannot tell one from 0


class Sketch(NamedTuple):
    """The state of this part.

    Attributes:
      directions: orthonormal rows, or zero ones.
      variances: their shares of the whole.
      factors: by which the preconditioner shrinks them.
      samples: rows that wait for the next renewal.
    """

    directions: jax.Array
    variances: jax.Array
    factors: jax.Array
    samples: jax.Array

    @property
    def is_kept(self) -> bool:
        return len(self.samples) == BATCH


def shapes(leaves: Sequence[Leaf], rank: int | None) -> tuple[tuple[int, int], tuple[int, int]]:
    """Of the directions and the samples. With no sketch they are 1 by 1, for Orbax."""
    width = sum(math.prod(leaf.shape) * (1 + (leaf.dtype.kind == "c")) for leaf in leaves)
    if rank is None:
        affordable = _ROOM // max(width, 1) - BATCH
        rank = min(_USUAL_RANK, affordable) if affordable >= _LEAST_USEFUL_RANK else 0
    rank = min(rank, width)
    return ((rank, width), (BATCH, width)) if rank > 0 else ((1, 1), (1, 1))


def start(leaves: Sequence[Leaf], rank: int | None, dtype: Any) -> Sketch:
    directions, samples = (jnp.zeros(shape, dtype) for shape in shapes(leaves, rank))
    rows = len(directions)
    return Sketch(directions, jnp.zeros(rows, dtype), jnp.ones(rows, dtype), samples)


def shrink(sketch: Sketch, row: jax.Array) -> jax.Array:
    along = contract("kn,n->k", sketch.directions, row)
    return row + contract("k,kn->n", (sketch.factors - 1) * along, sketch.directions)


def note(sketch: Sketch, sample: jax.Array, count: jax.Array) -> Sketch:
    samples = jax.lax.dynamic_update_index_in_dim(sketch.samples, sample, count % BATCH, 0)
    return sketch._replace(samples=samples)


def renew(sketch: Sketch, carry: Callable[[jax.Array], jax.Array], exponent: jax.Array) -> Sketch:
    """Takes in the samples, and moves to the coordinates that `carry` leads to."""
    lengths = jnp.linalg.norm(sketch.samples, axis=1)
    new = trees.ratio((RATE / BATCH) ** 0.5, lengths)[:, None] * sketch.samples
    past = jnp.sqrt((1 - RATE) * sketch.variances)[:, None] * sketch.directions
    missed = 1 - jnp.sum(contract("in,kn->ik", new, sketch.directions) ** 2) / RATE
    rows = jax.vmap(carry)(jnp.concatenate([past, new]))
    variances, vectors = eigh(contract("in,jn->ij", rows, rows))
    whole, rank = jnp.sum(variances), len(sketch.directions)
    variances, vectors = variances[-rank:], vectors[:, -rank:]
    least = RESOLUTION * trees.epsilon(variances.dtype)
    known = variances > least * variances[-1]  # false for NaN, which empties the sketch
    mixtures = jnp.where(known[None], vectors * jax.lax.rsqrt(variances)[None], 0)
    shares = jnp.where(known, variances / whole, 0)
    level = jnp.maximum(LEVEL * missed, least * shares[-1])
    return Sketch(
        directions=jnp.where(known[:, None], contract("ik,in->kn", mixtures, rows), 0),
        variances=shares,
        factors=(1 + trees.ratio(shares, level)) ** (-exponent / 2),
        samples=sketch.samples,
    )
