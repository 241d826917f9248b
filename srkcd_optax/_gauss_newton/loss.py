"""A loss that is a sum of squares, and whose residuals an optimizer can find."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._gauss_newton import record
from srkcd_optax._stages import loops, trees
from srkcd_optax._stages.trees import Tree

Residual = Callable[[Any, Any], Tree]


class Term(NamedTuple):
    """One term of one call, with its part of the batch checked."""

    name: str  # as errors give it
    function: Residual
    examples: Tree
    weight: Any

    @property
    def size(self) -> int:
        return next(map(len, jax.tree.leaves(self.examples)), 0)

    def residuals(self, params: Any, example: Tree) -> jax.Array:
        """One example's, as a real vector."""
        leaves = [jnp.asarray(x) for x in jax.tree.leaves(self.function(params, example))]
        if not any(x.size for x in leaves):
            raise ValueError(
                f"{self.name} is empty: its function returned no residuals. Return an array or a "
                "pytree of arrays, or leave the term out."
            )
        dtype = trees.scalar_dtype(leaves)
        return jnp.concatenate([x.astype(dtype).ravel() for x in real_parts(leaves)])


def real_parts(leaves: list[jax.Array]) -> list[jax.Array]:
    """A complex array becomes two."""
    return [p for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]


def switched(tree: Tree, weight: Any) -> Tree:
    """`tree`, through which no derivative passes if the weight is 0: not even a NaN."""

    def switch(x: Any) -> Any:
        passes = loops.is_traced(x) and trees.is_trainable(x)
        return jnp.where(weight == 0, jax.lax.stop_gradient(x), x) if passes else x

    return jax.tree.map(switch, tree) if loops.is_traced(weight) else tree


class LeastSquares:
    """The loss that `least_squares` returns."""

    def __init__(self, residuals: Residual | Mapping[Any, Residual]) -> None:
        self._is_keyed = isinstance(residuals, Mapping)
        self._functions = dict(residuals) if isinstance(residuals, Mapping) else {None: residuals}
        if not self._functions:
            raise ValueError("least_squares got no terms. Give it at least one function.")
        for key, function in self._functions.items():
            if not callable(function):
                raise TypeError(
                    f"{self._name(key)} must be a function of the parameters and one example, but "
                    f"is a {type(function).__name__}. Pass a function, or a dict of functions."
                )

    def __call__(self, params: Any, batch: Any, weights: Any = None) -> Any:
        """The sum over terms of weight times the mean over examples of the sum of squares."""
        terms = [
            t for t in self._terms(batch, weights) if loops.is_traced(t.weight) or t.weight != 0
        ]
        value = trees.total([_weighted(params, term) for term in terms])
        if not loops.is_compiling():
            return value
        traced = [
            record.traced(functools.partial(term.residuals, params), term.examples, term.weight)
            for term in terms
            if term.size
        ]
        return record.mark(value, traced)

    def terms(self, params: Any, batch: Any) -> Any:
        """Each term's unweighted value, under its key. It is for logging and loss balancing."""
        values = [_weighted(params, term) for term in self._terms(batch, None)]
        return dict(zip(self._functions, values, strict=True)) if self._is_keyed else values[0]

    def _name(self, key: Any) -> str:
        return f"The term {key!r}" if self._is_keyed else "The term"

    def _terms(self, batch: Any, weights: Any) -> list[Term]:
        keys = list(self._functions)
        if not self._is_keyed:
            batch, weights = {None: batch}, None if weights is None else {None: weights}
        weights = {} if weights is None else weights
        if not isinstance(batch, Mapping) or set(batch) != set(keys):
            raise ValueError(
                f"The batch does not match the terms: it must be a dict with the keys {keys}, but "
                f"{_described(batch)}. Give each term its examples under its own key."
            )
        if not isinstance(weights, Mapping) or not set(weights) <= set(keys):
            raise ValueError(
                f"weights must be a dict with some of the keys {keys}, but {_described(weights)}."
            )
        terms = []
        for key, function in self._functions.items():
            name, weight = self._name(key), weights.get(key, 1.0)
            hyper.check_non_negative(f"{name}'s weight", weight)
            terms.append(Term(name, function, _checked(name, batch[key]), weight))
        return terms


def _described(given: Any) -> str:
    return f"has {list(given)}" if isinstance(given, Mapping) else f"is a {type(given).__name__}"


def _checked(name: str, examples: Tree) -> Tree:
    shapes = [jnp.shape(x) for x in jax.tree.leaves(examples)]
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"{name}'s batch has the shapes {shapes}, but all its arrays need the same leading "
            "axis of examples. Close over what is the same for every example."
        )
    return examples


def _weighted(params: Any, term: Term) -> jax.Array:
    """A traced weight cannot be refused, so an empty term gives NaN unless that is 0."""
    if term.size:
        of_one = functools.partial(term.residuals, switched(params, term.weight))
        value = jnp.mean(jnp.sum(jax.vmap(of_one)(term.examples) ** 2, axis=1))
    elif loops.is_traced(term.weight):
        value = jnp.float32(jnp.nan)
    else:
        raise ValueError(
            f"{term.name} is empty: its batch has no examples. Leave the term out or give it "
            "a weight of 0. If it needs no data, as a penalty does, give it one example: "
            "jnp.zeros(1)."
        )
    weight = hyper.non_negative_at("weight", term.weight, 0, value.dtype)
    return weight * jnp.where((weight == 0) & ~jnp.isfinite(value), 0, value)


def least_squares(residuals: Residual | Mapping[Any, Residual]) -> LeastSquares:
    """A loss `(params, batch)` for any optimizer, whose residuals `srkcd_gauss_newton` can see.

    The loss is the sum over terms of the mean over examples of the sum of the residuals' squared
    magnitudes. It takes `weights=` too: a dict of factors of at least 0 on some of the terms,
    which may be traced. A term of weight 0 is off, even if it is empty or not finite.
    `loss.terms(params, batch)` gives each term's unweighted value.

    Args:
      residuals: `residuals(params, example)` gives those of ONE example, as a real or complex
        array or pytree. Every array of the batch has a leading axis of examples. For several
        terms, pass a dict of such functions; the batch is then a dict with the same keys.

    Returns:
      The loss.

    Examples:
      >>> import jax.numpy as jnp, srkcd_optax as so
      >>> loss = so.least_squares({"fit": lambda w, x: w * x - 1, "penalty": lambda w, _: w})
      >>> batch = {"fit": jnp.array([1.0, 2.0]), "penalty": jnp.zeros(1)}
      >>> float(loss(2.0, batch)), float(loss(2.0, batch, weights={"penalty": 0.25}))
      (9.0, 6.0)
    """
    return LeastSquares(residuals)
