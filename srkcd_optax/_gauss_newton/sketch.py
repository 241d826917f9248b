"""The rows that are factored: all of the Jacobian's, or sums of them with random signs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import replicas
from srkcd_optax._gauss_newton.residuals import Residuals, Term
from srkcd_optax._stages import versions

OVERSAMPLING = 2  # a sketched term's rows, over the parameters
SMALL_ENTRIES = 2**20  # it has at least these, since a sketch of fewer saves nothing


class _Groups(NamedTuple):
    """A term's examples in groups. A group's residuals are added up into `rows` sums."""

    members: jax.Array  # (groups, size)
    signs: jax.Array  # (groups, size, width), and 0 where the last groups have no member
    rows: int

    def add_up(self, residuals: jax.Array, signs: jax.Array) -> jax.Array:
        """For one group."""
        sums = jnp.sum(signs * residuals, axis=0)
        return jnp.sum(jnp.pad(sums, (0, -len(sums) % self.rows)).reshape(-1, self.rows), axis=0)


def _groups(term: Term, rows: int, key: jax.Array, dtype: Any) -> _Groups | None:
    if term.size * term.width < 2 * rows:
        return None
    size = max(term.size // rows, 1)
    count, (shuffle, toss) = -(-term.size // size), jax.random.split(key)
    places = jnp.arange(count * size, dtype=jnp.int32).reshape(size, count).T
    signs = jax.random.rademacher(toss, (count, size, term.width), dtype)
    return _Groups(
        jax.random.permutation(shuffle, term.size)[places % term.size],
        jnp.where((places < term.size)[..., None], signs, 0),
        min(-(-rows // count), term.width),
    )


class Sketch:
    """S, which takes one replica's residuals to the rows of all. It is new for each `count`."""

    def __init__(self, residuals: Residuals, count: jax.Array) -> None:
        self._residuals, self._copies = residuals, replicas.count(residuals.axis_name)
        rows = max(OVERSAMPLING * residuals.columns, SMALL_ENTRIES // residuals.columns)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), count), len(residuals.terms))
        self._groups = [
            _groups(term, -(-rows // self._copies), key, residuals.dtype)
            for term, key in zip(residuals.terms, keys, strict=True)
        ]

    @property
    def is_whole(self) -> bool:
        return all(groups is None for groups in self._groups)

    @property
    def sweeps(self) -> int:
        """Through the batch, for `jacobian`."""
        pairs = zip(self._residuals.terms, self._groups, strict=True)
        rows = max(groups.rows if groups else term.width for term, groups in pairs)
        return min(rows, self._residuals.columns)

    def __call__(self, residuals: jax.Array) -> jax.Array:
        parts = []
        for term, groups in zip(self._residuals.terms, self._groups, strict=True):
            own, residuals = jnp.split(residuals, [term.size * term.width])
            if groups:
                by_group = own.reshape(term.size, term.width)[groups.members]
                own = jax.vmap(groups.add_up)(by_group, groups.signs).ravel()
            parts.append(own)
        return self._gather(parts)

    def jacobian(self) -> jax.Array:
        """S J. A sum's row is its gradient, so J is never formed."""
        blocks = []
        for index, (term, groups) in enumerate(
            zip(self._residuals.terms, self._groups, strict=True)
        ):
            if groups:
                examples = [versions.replicated(jnp.asarray(x)) for x in term.examples]
                items = [x[groups.members] for x in examples], groups.signs
                sums = functools.partial(_sums, groups)
                blocks.append(self._residuals.jacobian(index, sums, items, groups.rows))
            else:
                blocks.append(self._residuals.jacobian(index, _own, term.examples, term.width))
        return self._gather(blocks)

    def _gather(self, parts: list[jax.Array]) -> jax.Array:
        rows = replicas.gather(jnp.concatenate(parts), self._residuals.axis_name)
        return rows / self._copies**0.5


def _own(of_example: Callable[[Any], jax.Array], example: Any) -> jax.Array:
    return of_example(example)


def _sums(groups: _Groups, of_example: Callable[[Any], jax.Array], group: Any) -> jax.Array:
    examples, signs = group
    return groups.add_up(jax.vmap(of_example)(examples), signs)
