"""A loss that is a sum of squares, and can show its residuals to an optimizer."""

import contextvars
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree

Residual = Callable[[Any, Any], Tree]

_REWRITE = (
    "Where the loss was\n"
    "    def loss(params, batch): return jnp.mean((model(params, batch['x']) - batch['y']) ** 2)\n"
    "write the residuals of ONE example:\n"
    "    loss = so.least_squares(lambda params, example: "
    "model(params, example['x']) - example['y'])\n"
    "For a loss that is no sum of squares, use srkcd_kronecker."
)
_ALTERED = (
    "value_fn must return the result of one least_squares as it is, but does more with it. Pass "
    "factors as weights=, and make a penalty or another loss one more term: "
    "least_squares({'data': ..., 'penalty': ...})."
)


class Term(NamedTuple):
    """One term of one call, with its part of the batch checked."""

    name: str  # as errors give it
    function: Residual
    examples: Tree
    weight: Any

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.examples)[0])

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


@dataclasses.dataclass(frozen=True, eq=False)
class Shown:
    """What a `LeastSquares` returns within `show`, in place of its value."""

    params: Any
    terms: list[Term]


_showing: contextvars.ContextVar[list[Shown] | None] = contextvars.ContextVar("shown", default=None)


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
        terms = self._terms(batch, weights)
        if (shown := _showing.get()) is not None:
            shown.append(Shown(params, terms))
            return shown[-1]
        return trees.total([_mean_square(params, term) for term in terms])

    def terms(self, params: Any, batch: Any) -> Any:
        """Each term's unweighted value, under its key. It is for logging and loss balancing."""
        values = [_mean_square(params, term) for term in self._terms(batch, None)]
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
    if not shapes or shapes[0][0] == 0:
        raise ValueError(
            f"{name} is empty: its batch has no examples. Leave the term out or give it a weight "
            "of 0. If it needs no data, as a penalty does, give it one example: jnp.zeros(1)."
        )
    return examples


def _mean_square(params: Any, term: Term) -> jax.Array:
    residuals = jax.vmap(lambda example: term.residuals(params, example))(term.examples)
    weight = hyper.non_negative_at("weight", term.weight, 0, residuals.dtype)
    return weight * jnp.mean(jnp.sum(residuals**2, axis=1))


def show(evaluate: Callable[[], Any]) -> Shown:
    """The call of a `LeastSquares` whose result `evaluate` returns.

    Asking the loss itself finds it behind any wrapper: a lambda, `jax.jit`, `eqx.combine` or
    Flax's helpers. Its stand-in is no array, so a wrapper that changes the loss fails.
    """
    shown: list[Shown] = []
    token = _showing.set(shown)
    try:
        with jax.disable_jit():
            result = evaluate()
    except (TypeError, AttributeError) as error:
        if shown and Shown.__name__ in str(error):
            raise TypeError(_ALTERED) from error
        raise
    finally:
        _showing.reset(token)
    if isinstance(result, Shown):
        return result
    if shown and isinstance(result, tuple | list):
        raise TypeError(
            "value_fn returned several things. If it returns (loss, auxiliary data), pass "
            "has_aux=True when you build the optimizer."
        )
    raise TypeError(
        f"srkcd_gauss_newton needs residuals, so value_fn must be a least_squares. {_REWRITE}"
    )


def least_squares(residuals: Residual | Mapping[Any, Residual]) -> LeastSquares:
    """A loss `(params, batch)` for any optimizer, whose residuals `srkcd_gauss_newton` can see.

    The loss is the sum over terms of the mean over examples of the sum of the residuals' squared
    magnitudes. It takes `weights=` too: a dict of factors of at least 0 on some of the terms,
    which may be traced. `loss.terms(params, batch)` gives each term's unweighted value.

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
