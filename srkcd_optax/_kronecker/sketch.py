"""The few directions that still hold most of the variance after the Kronecker factors.

Those see no correlation between layers. On a PINN, some dozens of directions across all
layers then limit the step, and this shrinks them.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Leaf, Vector
from srkcd_optax._kronecker.eigh import eigh
from srkcd_optax._kronecker.rotation import contract
from srkcd_optax._stages import trees

BATCH = 32  # samples between two renewals
_USUAL_RANK, _LEAST_USEFUL_RANK = 192, 32
_ROOM = 2**22  # entries
RATE = 0.28  # the weight of a new batch
LEVEL = 3e-4  # shrinking begins at this share of the variance that the directions miss
RESOLUTION = 8.0  # roundings of the largest variance, below which `eigh` cannot tell one from 0
_PERMUTATION: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}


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


def shrink(sketch: Sketch, vector: Vector, shifts: Vector | None) -> Vector:
    """`shifts` are those of the bundles. A row has the entries as they come without stacks."""
    if not sketch.is_kept:
        return vector
    row, factors = _as_row(vector, shifts), sketch.factors
    along = contract("kn,n->k", sketch.directions, row)
    change = contract("k,kn->n", (factors - 1) * along, sketch.directions)
    return _from_row(row + change, vector, shifts)


def note(sketch: Sketch, sample: Vector, shifts: Vector | None, count: jax.Array) -> Sketch:
    if not sketch.is_kept:
        return sketch
    return sketch._replace(samples=sketch.samples.at[count % BATCH].set(_as_row(sample, shifts)))


def renew(
    sketch: Sketch,
    carry: Callable[[Vector], Vector],
    like: Vector,
    exponent: jax.Array,
    shifts: Vector | None,
) -> Sketch:
    """Takes in the samples, and moves to the coordinates that `carry` leads to."""
    lengths = jnp.linalg.norm(sketch.samples, axis=1)
    new = trees.ratio((RATE / BATCH) ** 0.5, lengths)[:, None] * sketch.samples
    past = jnp.sqrt((1 - RATE) * sketch.variances)[:, None] * sketch.directions
    missed = 1 - jnp.sum(contract("in,kn->ik", new, sketch.directions) ** 2) / RATE
    rows = jnp.concatenate([past, new])
    rows = jax.vmap(lambda row: _as_row(carry(_from_row(row, like, shifts)), shifts))(rows)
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


def _as_row(vector: Vector, shifts: Vector | None) -> jax.Array:
    dtype = trees.scalar_dtype(vector)
    parts = (jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in vector)
    row = jnp.concatenate([part.ravel().astype(dtype) for part in parts])
    if shifts is None:
        return row
    return jnp.zeros_like(row).at[_places(vector, shifts)].set(row, **_PERMUTATION)


def _from_row(row: jax.Array, like: Vector, shifts: Vector | None) -> Vector:
    def shaped(piece: jax.Array, x: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(x):
            piece = jax.lax.complex(*jnp.split(piece, 2))
        return piece.reshape(x.shape).astype(x.dtype)

    if shifts is not None:
        row = row.at[_places(like, shifts)].get(**_PERMUTATION)
    ends = list(itertools.accumulate(x.size * (1 + jnp.iscomplexobj(x)) for x in like))
    return list(map(shaped, jnp.split(row, ends[:-1]), like))


def _places(like: Vector, shifts: Vector) -> jax.Array:
    each = [jnp.broadcast_to(shift, x.size) for shift, x in zip(shifts, like, strict=True)]
    return jnp.concatenate(each) + jnp.arange(sum(x.size for x in like), dtype=jnp.uint32)
