"""Binds the caller's loss or gradient to its keywords, and checks what it returns."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._stages import trees

EXAMPLE_CALL = "tx.update(grads, state, params, value_fn=loss, batch=batch)"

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
            f"Pass each further argument to update under its own name: {EXAMPLE_CALL}."
        ) from None
    return chosen


def takes_keywords(tx: Any) -> bool:
    """`optax.with_extra_args_support` goes by type, and would starve `optax.MultiSteps`."""
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(tx.update).parameters.values())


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


def check_loss(loss: Any) -> jax.Array:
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
