"""The calling convention: from `update`'s arguments to gradients at any point."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling import replicas
from srkcd_optax._calling.leaves import Leaves, Vector, is_masked
from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree

_CALL = "tx.update(grads, state, params, value_fn=loss, batch=batch)"

_NO_PARAMS = f"This optimizer evaluates gradients near `params`, so it needs them: {_CALL}."

_NO_FUNCTION = (
    "This optimizer takes several gradients a step, so update needs `value_fn` (the "
    f"loss) or `grad_fn` (its gradient): {_CALL}. If the caller cannot pass them on, "
    "as with Flax's stock TrainState and optax.lookahead, use srkcd_stagewise, which "
    "needs no function, or srkcd_optax.flax.TrainState. optax.MultiSteps passes them on "
    "only from outside a chain, not from inside one."
)

_MASKED = (
    "optax.masked, optax.partition or optax.selective_transform has hidden some of "
    "the parameters, but the loss needs them all. Pass them once more, as "
    "tx.update(grads, state, params, value_fn=loss, full_params=params), and leave "
    "mask_compatible_extra_args off."
)

OWN_ARGUMENTS = ("value_fn", "grad_fn", "value", "grad", "full_params")


def taken_arguments(function: Any, name: str, extra_args: Mapping[str, Any]) -> dict[str, Any]:
    """The extra arguments that a function names, or all if it takes `**kwargs`."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the parameters, but is a "
            f"{type(function).__name__}. Pass the function itself, not its result."
        )
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-ins have none
        return {}
    declared = list(signature.parameters.values())
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared)
    named = {p.name for p in declared[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    first = {p.name for p in declared[:1] if p.kind is p.POSITIONAL_OR_KEYWORD}
    chosen = {
        key: value
        for key, value in extra_args.items()
        if key not in (*OWN_ARGUMENTS, *first) and (takes_any or key in named)
    }
    try:
        signature.bind(None, **chosen)
    except TypeError as error:
        raise TypeError(
            f"{name} cannot be called with the parameters and {sorted(chosen)}: {error}. "
            f"Pass each further argument to update under its own name: {_CALL}."
        ) from None
    return chosen


def bind(function: Any, name: str, extra_args: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Makes a function of the parameters alone."""
    chosen = taken_arguments(function, name, extra_args)
    return lambda params: function(params, **chosen)


def drop_aux(result: Any, name: str) -> Any:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            f"has_aux=True, so {name} must return a pair (result, aux), but it returned "
            f"{jax.tree.structure(result)}. Leave has_aux out if there is no such data."
        )
    return result[0]


def _check_loss(loss: Any) -> jax.Array:
    if isinstance(loss, tuple | list | Mapping):
        raise TypeError(
            f"value_fn returned a {type(loss).__name__}, not a scalar loss. If it returns "
            "(loss, auxiliary data), pass has_aux=True when you build the optimizer."
        )
    if not trees.is_trainable(loss) or jnp.iscomplexobj(loss):
        raise TypeError(
            "value_fn must return a real floating-point scalar, but returned "
            f"{getattr(loss, 'dtype', type(loss).__name__)}. Return the loss as a float."
        )
    if jnp.shape(loss) != ():
        raise ValueError(
            f"value_fn must return a scalar, but returned shape {jnp.shape(loss)}. "
            "Reduce it, with jnp.mean for example."
        )
    return jnp.asarray(loss)


class Objective:
    """One batch's loss, as a function of the displacement from `params`.

    Gradients point uphill, so for complex parameters they are the conjugate of
    `jax.grad`'s. As everywhere in Optax, the caller hands them over that way, and
    so does `grad_fn`.

    Attributes:
      leaves: converts between vectors and the caller's trees.
      start: the parameters, as a vector.
      incoming: the incoming update, as a vector.
      dtype: the dtype for scalars.
    """

    def __init__(
        self,
        updates: Tree,
        params: Tree,
        extra_args: Mapping[str, Any],
        *,
        has_aux: bool = False,
        axis_name: replicas.AxisName = None,
    ) -> None:
        if params is None and jax.tree.leaves(updates):
            raise ValueError(_NO_PARAMS)
        self._value_fn, self._grad_fn = (
            None if extra_args.get(name) is None else bind(extra_args[name], name, extra_args)
            for name in ("value_fn", "grad_fn")
        )
        if self._value_fn is None and self._grad_fn is None:
            raise ValueError(_NO_FUNCTION)
        self._has_aux, self._axis_name = has_aux, axis_name

        whole = params
        if is_masked(params):
            whole = extra_args.get("full_params")
            if whole is None or is_masked(whole):
                raise ValueError(_MASKED)
        self.leaves = Leaves(whole, updates)
        self.start = self.leaves.vector(params, "params")
        replicas.check_replicated(self.start, axis_name)
        self.dtype = trees.scalar_dtype(self.start)
        self._local_incoming = self.leaves.vector(updates, "The gradient passed to update")
        self.incoming = replicas.mean(self._local_incoming, axis_name)
        grad = extra_args.get("grad")
        self._given_gradient = None if grad is None else self.leaves.vector(grad, "grad")
        if self._grad_fn is None and any(map(jnp.iscomplexobj, self.start)):
            # Optax's line searches take `grad` unconjugated and its optimizers take it
            # conjugated. Which one came cannot be told, so trust neither.
            self._given_gradient = None

    @property
    def start_cost(self) -> int:
        """The gradients taken at `params`: the caller's, and ours if none was given."""
        return 2 if self._given_gradient is None else 1

    def gradient(self, displacement: Vector) -> Vector:
        """The gradient at `params + displacement`."""
        return self.evaluate(trees.add(self.start, displacement))[0]

    def evaluate(self, point: Vector) -> tuple[Vector, jax.Array]:
        """The gradient at a point, and False if the loss is known not to be finite."""
        if self._grad_fn is None:
            # The loss is averaged over replicas, and so is its gradient: `shard_map`
            # needs the first and skips the second, and `pmap` needs the second.
            loss, gradient = jax.value_and_grad(self._loss)(point)
            gradient, finite = jax.tree.map(jnp.conj, gradient), jnp.isfinite(loss)
        else:
            result = self._grad_fn(self.leaves.as_params(point))
            result = drop_aux(result, "grad_fn") if self._has_aux else result
            gradient, finite = self.leaves.vector(result, "grad_fn's result"), jnp.array(True)
        return replicas.mean(gradient, self._axis_name), finite

    @functools.cached_property
    def start_gradient(self) -> Vector:
        """The gradient at `params`. Read it before any loop that uses it."""
        if self._given_gradient is None:
            # Under jit, XLA merges this with the caller's identical computation.
            return self.evaluate(self.start)[0]
        pairs = zip(self._given_gradient, self._local_incoming, self.incoming, strict=True)
        return [
            averaged if given is local else replicas.mean(given, self._axis_name)
            for given, local, averaged in pairs
        ]

    def chain_rule(self) -> Callable[[Vector], Vector]:
        """Returns the map from g(w_j) to the stage gradient g(w_j) + (u - g(w_0)).

        The incoming update u may be a transformed gradient, and this carries the
        transformation into every stage. A leaf that the transformation has zeroed
        outright, as `optax.freeze` does, stays frozen in the stages too.
        """
        corrections = [
            None if u is g else (u - g, jnp.all(u == 0) & jnp.any(g != 0))
            for u, g in zip(self.incoming, self.start_gradient, strict=True)
        ]

        def correct(gradient: Vector) -> Vector:
            return [
                g if c is None else jnp.where(c[1], 0, g + c[0])
                for g, c in zip(gradient, corrections, strict=True)
            ]

        return correct

    def stage_gradient(self) -> Callable[[Vector], Vector]:
        """Returns the map from a displacement to the stage gradient there."""
        correct = self.chain_rule()
        return lambda displacement: correct(self.gradient(displacement))

    def _loss(self, point: Vector) -> jax.Array:
        assert self._value_fn is not None
        result = self._value_fn(self.leaves.as_params(point))
        loss = _check_loss(drop_aux(result, "value_fn") if self._has_aux else result)
        return replicas.mean(loss, self._axis_name)
