"""The stacked residuals near the parameters, and their Jacobian for some of the examples.

Everything here is real and flat. A move is one vector with an entry for each real number among
the parameters, and the squares of the residuals add up to the loss.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import replicas
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton import loss, programs, record
from srkcd_optax._gauss_newton.record import Operands
from srkcd_optax._stages import loops, trees, versions
from srkcd_optax._stages.trees import Tree

_AT_ONCE = 256  # rows or columns of one example's Jacobian; each has its own activations

_DEPENDS = (
    "The batch or the weights that value_fn passes to least_squares depend on the parameters. "
    "Move that computation into the residual function, or put it under jax.lax.stop_gradient."
)


def flatten(vector: Vector, dtype: Any) -> jax.Array:
    parts = loss.real_parts([versions.replicated(x) for x in vector])
    return jnp.concatenate([jnp.zeros(0, dtype), *(x.astype(dtype).ravel() for x in parts)])


def for_both_parts(vector: Vector, dtype: Any) -> jax.Array:
    """Flat, with a complex array's real part in the place of its imaginary part too."""
    return flatten([x * (1 + 1j) if jnp.iscomplexobj(x) else x for x in vector], dtype)


def unflatten(flat: jax.Array, like: Vector) -> Vector:
    """With the shapes, dtypes and sharding of `like`."""
    return _shaped(_cut(flat, like), like)


def unflatten_each(flats: list[jax.Array], like: Vector) -> list[Vector]:
    """The same for several. Each cut is a kernel to compile, so they share theirs."""
    pieces = loops.settled(_cut(jnp.stack(flats), like))
    return [_shaped([piece[row] for piece in pieces], like) for row in range(len(flats))]


def lengths(vector: Vector) -> list[int]:
    """Of the pieces that `flatten` joins."""
    return [x.size for x in jax.eval_shape(loss.real_parts, vector)]


def _cut(flat: jax.Array, like: Vector) -> Vector:
    return jnp.split(flat, list(itertools.accumulate(lengths(like))), axis=-1)[:-1]


def _shaped(pieces: Vector, like: Vector) -> Vector:
    parts = jax.eval_shape(loss.real_parts, like)
    shaped = [x.reshape(p.shape).astype(p.dtype) for x, p in zip(pieces, parts, strict=True)]
    return list(map(versions.sharded_like, _joined(shaped, like), like))


def _joined(parts: Vector, like: Vector) -> Vector:
    """Undoes `real_parts`."""
    rest = iter(parts)
    return [
        jax.lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(x) else next(rest) for x in like
    ]


class Term(NamedTuple):
    """One of the loss's, at the parameters. An example has `width` residuals."""

    examples: list[Any]
    size: int
    width: int


class Residuals:
    """Those of one batch, or of one replica's share of it.

    Attributes:
      axis_name: the axes of the replicas. The loss is the mean of theirs.
      terms: the loss's, but for those that are known to be off.
      columns: the real numbers among the moving parameters.
      dtype: of the residuals, the Jacobian and a move.
    """

    def __init__(self, objective: Objective, axis_name: replicas.AxisName) -> None:
        self._objective, self.axis_name, self.dtype = objective, axis_name, objective.dtype
        program, self._copies = self._trace(), 1
        if summed := replicas.summed_axes(program.out_avals, self._start):
            self.axis_name, self._copies = (
                (*replicas.axes(axis_name), *summed),
                replicas.count(summed),
            )
            program = self._trace()
        self._record, self._way = record.find(program)
        self._check_that_the_batch_is_constant()
        self._origin = self._operands(self._start)
        self.columns = sum(x.size for x in jax.eval_shape(loss.real_parts, self._start))
        self.terms = [
            Term(given.examples, len(given.examples[0]), term.out_avals[0].size)
            for given, term in zip(self._origin, self._record.terms, strict=True)
        ]

    @property
    def rows(self) -> int:
        return sum(term.size * term.width for term in self.terms)

    @property
    def widest(self) -> int:
        """The most residuals of one example."""
        return max((term.width for term in self.terms), default=0)

    def at(self, move: jax.Array) -> jax.Array:
        """The residuals where `optax.apply_updates` would put the parameters.

        What is under `stop_gradient` stays as it is at the start, as it does in the Jacobian.
        """
        # Added leaf by leaf, this would take a kernel for each.
        start = self._objective.start
        made = flatten(self._objective.leaves.rounded(unflatten(move, start)), self.dtype)
        point = self._own(unflatten(flatten(start, self.dtype) + made, start))
        return self._moved(point) if loops.is_compiling() else self._recorded(point)

    @property
    def first(self) -> jax.Array:
        """The residuals with no move."""
        return self._linearised[0]

    def pull(self, residuals: jax.Array) -> jax.Array:
        """Jᵀr, averaged over the replicas, with the memory of one gradient."""
        return replicas.mean(self._linearised[1](residuals), self.axis_name)

    def push(self, move: jax.Array) -> jax.Array:
        """J x. As the transpose of Jᵀ, it needs no forward mode."""
        first, pull = self._linearised
        return jax.vjp(pull, first)[1](replicas.apart(move, self.axis_name))[0]

    def jacobian(
        self, index: int, of_item: Callable[..., jax.Array], items: Tree, width: int
    ) -> jax.Array:
        """The stacked rows of `of_item(of_example, item)`, which has `width` entries.

        `of_example` gives the residuals of one example of the term with that `index`.
        """
        parts = loss.real_parts(self._start)

        def of_one(item: Tree) -> list[jax.Array]:
            def function(parts: Vector) -> jax.Array:
                captured = self._operands(_joined(parts, self._start))[index].captured
                return of_item(functools.partial(self._of_example, index, captured, False), item)

            if width > self.columns:
                try:
                    return [_by_columns(function, parts)]
                except TypeError:  # it has only a reverse mode, as many ODE solvers do
                    pass
            return _by_rows(function, parts)

        # Without the barrier, XLA's CPU backend forms the outer products within the
        # concatenation, five times more slowly.
        blocks = jax.lax.optimization_barrier(jax.vmap(of_one)(items))
        blocks = [versions.replicated(x).astype(self.dtype) for x in blocks]
        rows = len(blocks[0]) * width
        return jnp.concatenate([x.reshape(rows, x.size // rows) for x in blocks], axis=1)

    @functools.cached_property
    def _linearised(self) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
        found, pull = jax.vjp(lambda point: self._stacked(self._operands(point)), self._start)
        return found, lambda r: flatten([x.conj() for x in pull(r)[0]], self.dtype)

    def _own(self, point: Vector) -> Vector:
        """Of shared parameters, `shard_map` would add up the replicas' derivatives."""
        return replicas.apart(list(map(versions.replicated, point)), self.axis_name)

    def _trace(self) -> Any:
        if not self._objective.has_value_fn:
            raise TypeError(record.NOT_SQUARES)
        self._start = self._own(self._objective.start)
        with record.full_precision():
            return jax.make_jaxpr(lambda point: self._objective.value_at(point))(self._start)

    def _operands(self, point: Vector, origin: Vector | None = None) -> list[Operands]:
        for program in self._way:
            point = programs.run(program, point, origin)
            origin = origin and programs.run(program, origin)
        return jax.tree.unflatten(self._record.structure, point)

    def _of_example(
        self, index: int, captured: list[Any], moved: bool, example: list[Any]
    ) -> jax.Array:
        origin, size = self._origin[index], self.terms[index].size
        arguments = [*loss.switched(captured, origin.weight), *example]
        held = [*origin.captured, *example] if moved else None
        found = programs.run(self._record.terms[index], arguments, held)[0].astype(self.dtype)
        weight = hyper.non_negative_at("weight", origin.weight, 0, self.dtype)
        return jnp.where(weight == 0, 0, jnp.sqrt(weight * self._copies / size) * found)

    def _stacked(self, operands: list[Operands], moved: bool = False) -> jax.Array:
        by_term = [
            jax.vmap(functools.partial(self._of_example, i, given.captured, moved))(term.examples)
            for i, (given, term) in enumerate(zip(operands, self.terms, strict=True))
        ]
        return flatten(by_term, self.dtype)

    def _moved(self, point: Vector) -> jax.Array:
        return self._stacked(self._operands(point, self._start), moved=True)

    @functools.cached_property
    def _recorded(self) -> Callable[[Vector], jax.Array]:
        return loops.recorded(self._moved, self._start)

    def _check_that_the_batch_is_constant(self) -> None:
        def given(point: Vector) -> None:
            passed = jax.tree.leaves([(t.examples, t.weight) for t in self._operands(point)])
            _constant([x for x in passed if loops.is_traced(x) and trees.is_trainable(x)])

        jax.eval_shape(lambda point: jax.jvp(given, (point,), (point,)), self._start)


@jax.custom_jvp
def _constant(arrays: Vector) -> Vector:
    return arrays


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(_DEPENDS)


def _by_rows(function: Callable[[Vector], jax.Array], parts: Vector) -> Vector:
    value, pull = jax.vjp(function, parts)
    return _on_unit_vectors(lambda unit: pull(unit)[0], value)


def _by_columns(function: Callable[[Vector], jax.Array], parts: Vector) -> jax.Array:
    def push(unit: jax.Array) -> jax.Array:
        return jax.jvp(function, (parts,), (unflatten(unit, parts),))[1]

    return _on_unit_vectors(push, flatten(parts, trees.scalar_dtype(parts))).T


def _on_unit_vectors(linear: Callable[[jax.Array], Tree], like: jax.Array) -> Tree:
    """The stacked results for each unit vector of `like`'s type."""

    def of_index(index: jax.Array) -> Tree:
        return linear(jnp.where(indices == index, 1, zeros))

    # In JAX 0.6, `zeros_like` forgets that its argument differs between replicas.
    indices, zeros = jnp.arange(like.size), jnp.where(False, like, 0)
    if like.size <= _AT_ONCE:
        return jax.vmap(of_index)(indices)
    return loops.mapped(of_index, indices, _AT_ONCE)
