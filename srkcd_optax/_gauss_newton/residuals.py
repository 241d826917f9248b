"""The stacked residuals near the parameters, and their Jacobian for some of the examples.

Everything here is real and flat. A move is one vector with an entry for each real number among
the parameters, and the squares of the residuals add up to the loss.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import replicas
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton import loss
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


def unflatten(flat: jax.Array, like: Vector) -> Vector:
    """With the shapes, dtypes and sharding of `like`."""
    parts = jax.eval_shape(loss.real_parts, like)
    pieces = jnp.split(flat, list(itertools.accumulate(x.size for x in parts)))
    shaped = [x.reshape(p.shape).astype(p.dtype) for x, p in zip(pieces, parts, strict=False)]
    return list(map(versions.sharded_like, _joined(shaped, like), like))


def _joined(parts: Vector, like: Vector) -> Vector:
    """Undoes `real_parts`."""
    rest = iter(parts)
    return [
        jax.lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(x) else next(rest) for x in like
    ]


class Residuals:
    """Those of one batch, or of one replica's share of it.

    Attributes:
      terms: the loss's.
      widths: each term's residuals for one example.
      columns: the real numbers among the moving parameters.
      dtype: of the residuals, the Jacobian and a move.
    """

    def __init__(self, objective: Objective, axis_name: replicas.AxisName) -> None:
        self._objective, self.axis_name, self.dtype = objective, axis_name, objective.dtype
        # Of shared parameters, `shard_map` would add up the replicas' derivatives.
        self._start = replicas.apart(objective.start, axis_name)
        self.terms = self._show(objective.start).terms
        self._check_that_the_batch_is_constant()
        self.columns = sum(x.size for x in jax.eval_shape(loss.real_parts, self._start))
        self.widths = [x.shape[1] for x in jax.eval_shape(self._by_term, self._start)]

    @property
    def rows(self) -> int:
        return sum(term.size * width for term, width in zip(self.terms, self.widths, strict=True))

    @property
    def is_wide(self) -> bool:
        """Whether the Jacobian of all replicas has fewer rows than columns."""
        return self.rows * replicas.count(self.axis_name) < self.columns

    def rounded(self, move: jax.Array) -> Vector:
        """The update that makes a move, as the parameters' own dtypes hold it."""
        return self._objective.leaves.rounded(unflatten(move, self._objective.start))

    def at(self, move: jax.Array) -> jax.Array:
        """The residuals where `optax.apply_updates` would put the parameters."""
        point = replicas.apart(trees.add(self._objective.start, self.rounded(move)), self.axis_name)
        return self._stacked(point) if loops.is_compiling() else self._recorded(point)

    def pullback(self) -> Callable[[jax.Array], jax.Array]:
        """r ↦ Jᵀr, with the memory of one gradient."""
        _, pull = jax.vjp(self._stacked, self._start)
        return lambda r: flatten([x.conj() for x in pull(r)[0]], self.dtype)

    def jacobian(self, index: int, examples: Tree) -> jax.Array:
        """The rows of some of a term's examples."""
        parts, width = (
            loss.real_parts(list(map(versions.replicated, self._start))),
            self.widths[index],
        )

        def of_one(example: Tree) -> list[jax.Array]:
            def function(parts: Vector) -> jax.Array:
                return self._of_example(index, _joined(parts, self._start), example)

            if width > self.columns:
                try:
                    return [_by_columns(function, parts)]
                except TypeError:  # it has only a reverse mode, as many ODE solvers do
                    pass
            return _by_rows(function, parts)

        # Without the barrier, XLA's CPU backend forms the outer products within the
        # concatenation, five times more slowly.
        blocks = jax.lax.optimization_barrier(jax.vmap(of_one)(examples))
        blocks = [versions.replicated(x).astype(self.dtype) for x in blocks]
        rows = len(jax.tree.leaves(examples)[0]) * width
        return jnp.concatenate([x.reshape(rows, x.size // rows) for x in blocks], axis=1)

    def _show(self, point: Vector) -> loss.Shown:
        return loss.show(lambda: self._objective.value_fn_at(point))

    def _of_example(self, index: int, point: Vector, example: Tree) -> jax.Array:
        shown, term = self._show(point), self.terms[index]
        weight = hyper.non_negative_at("weight", term.weight, 0, self.dtype)
        found = shown.terms[index].residuals(shown.params, example)
        return jnp.sqrt(weight / term.size) * found.astype(self.dtype)

    def _by_term(self, point: Vector) -> list[jax.Array]:
        return [
            jax.vmap(functools.partial(self._of_example, index, point))(term.examples)
            for index, term in enumerate(self.terms)
        ]

    def _stacked(self, point: Vector) -> jax.Array:
        return flatten(self._by_term(point), self.dtype)

    @functools.cached_property
    def _recorded(self) -> Callable[[Vector], jax.Array]:
        return loops.recorded(self._stacked, self._start)

    def _check_that_the_batch_is_constant(self) -> None:
        def given(point: Vector) -> None:
            passed = jax.tree.leaves([(t.examples, t.weight) for t in self._show(point).terms])
            _constant([x for x in passed if loops.is_traced(x) and trees.is_trainable(x)])

        jax.eval_shape(lambda point: jax.jvp(given, (point,), (point,)), self._objective.start)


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
