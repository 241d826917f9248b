"""Binds the loss to an optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.functions import takes_keywords


class TrackedState(NamedTuple):
    """State of `with_loss` with `track_params=True`.

    Attributes:
      params: those given to `init`, plus every update since.
      inner_state: that of the wrapped transformation.
    """

    params: optax.Params
    inner_state: optax.OptState


def with_loss(
    tx: optax.GradientTransformation, loss: Callable[..., Any], *, track_params: bool = False
) -> optax.GradientTransformationExtraArgs:
    """`tx` with its `value_fn` bound, so that `update(grads, state, params)` is enough.

    It is for trainers that pass the parameters but no keywords. Make it the outermost
    wrapper: it passes `full_params` too, for the masks inside it. The state is that of `tx`,
    unless it tracks the parameters.

    The stages follow the trainer's gradient, and take only its change from `loss`. So if the
    trainer draws batches or random numbers, bind a fixed sample: the run still ends at the
    trainer's minimum, and is stable if the sample has about the same curvature.

    Args:
      tx: any Optax transformation.
      loss: `loss(params)` is a scalar, on the same scale as the loss that the trainer
        differentiates. Keywords given to `update` are passed on, and a `value_fn` among
        them takes its place.
      track_params: keep a copy of the parameters in the state, for a trainer such as DeepXDE
        that calls `update(grads, state)`. Nothing but these updates may then change its
        parameters: after anything else does, call `init` again.

    Returns:
      The transformation.

    Examples:
      >>> import jax, jax.numpy as jnp, srkcd_optax as so
      >>> def loss(w):
      ...     return jnp.sum(jnp.array([1.0, 100.0]) * w**2) / 2
      >>> tx = so.with_loss(so.srkcd(0.4, stages=5), loss)
      >>> w = jnp.ones(2)
      >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w)
      >>> [round(float(x), 2) for x in w + updates]
      [0.63, 0.14]
    """
    if not (hasattr(tx, "init") and hasattr(tx, "update")):
        raise TypeError(
            f"with_loss takes an Optax transformation first, but got a {type(tx).__name__}. "
            "Call it as with_loss(srkcd(...), loss)."
        )
    if not callable(loss):
        raise TypeError(
            f"loss must be a function of the parameters, but is a {type(loss).__name__}. Pass "
            "the function itself, not its result."
        )
    hyper.check_switches(track_params=track_params)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        passed = {"value_fn": loss, "full_params": params, **extra_args}
        return tx.update(updates, state, params, **(passed if takes_keywords(tx) else {}))

    bound = optax.GradientTransformationExtraArgs(tx.init, update_fn)
    return _tracking(bound) if track_params else bound


def _tracking(tx: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    def init_fn(params: optax.Params) -> TrackedState:
        # A copy, so that a step can donate both the parameters and the state.
        copy = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), params)
        return TrackedState(copy, tx.init(copy))

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, TrackedState]:
        params = state.params if params is None else params
        updates, inner_state = tx.update(updates, state.inner_state, params, **extra_args)
        return updates, TrackedState(optax.apply_updates(params, updates), inner_state)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
