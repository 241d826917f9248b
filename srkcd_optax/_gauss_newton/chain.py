"""Warns of a transformation earlier in a chain, whose changes to the gradient have no effect."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from srkcd_optax._calling.leaves import Leaves
from srkcd_optax._stages import loops
from srkcd_optax._stages.trees import Tree

_IGNORED = (
    "It steps from the residuals, and reads only the incoming gradient's zeros, which freeze "
    "entries. So clipping, weight decay, momentum or accumulation before it in a chain has no "
    "effect. Leave clipping out, as its steps are bounded. Make decay one more term, such as "
    "least_squares({..., 'decay': lambda params, _: params}), with jnp.zeros(1) as its batch and "
    "its factor in weights=. To freeze leaves without this warning, use optax.selective_transform."
)


def warn_if_ignored(updates: Tree, leaves: Leaves, extra_args: Mapping[str, Any]) -> None:
    """Call it from `update` itself. Under `jit` it can go only by which arrays were passed."""
    if extra_args.get("grad") is None:
        if _is_called_by_optax():
            hint = "Pass grad=grads, so that it can check."
            _warn(f"cannot tell whether the chain has changed the gradient. {hint}")
        return
    given = leaves.entries(extra_args["grad"], "grad")
    if any(map(_may_differ, leaves.entries(updates, "The gradient passed to update"), given)):
        _warn("got a gradient that is not `grad`.")


def _may_differ(incoming: Any, given: Any) -> bool:
    if incoming is given:
        return False
    if jnp.iscomplexobj(given):  # Optax has `grad` with and without conjugation
        incoming, given = incoming.real, given.real
    changed = jnp.any((incoming != given) & (incoming != 0) & jnp.isfinite(given))
    return loops.is_traced(changed) or bool(changed)


def _is_called_by_optax() -> bool:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return bool(frame and frame.f_globals.get("__name__", "").startswith("optax."))


def _warn(finding: str) -> None:
    warnings.warn(f"srkcd_gauss_newton {finding} {_IGNORED}", stacklevel=4)
