"""Binds the loss to an optimizer."""

from collections.abc import Callable
from typing import Any

import optax

from srkcd_optax._calling.functions import takes_keywords


def with_loss(
    tx: optax.GradientTransformation, loss: Callable[..., Any]
) -> optax.GradientTransformationExtraArgs:
    """`tx` with its `value_fn` bound, so that `update(grads, state, params)` is enough.

    It is for trainers that pass the parameters but no keywords. Make it the outermost
    wrapper: it passes `full_params` too, for the masks inside it. The state is that of `tx`.

    The stages follow the trainer's gradient, and take only its change from `loss`. So if the
    trainer draws batches or random numbers, bind a fixed sample: the run still ends at the
    trainer's minimum, and is stable if the sample has about the same curvature.
    `srkcd_gauss_newton` is the exception: it minimises the bound loss.

    Args:
      tx: any Optax transformation.
      loss: `loss(params)` is a scalar, on the same scale as the loss that the trainer
        differentiates. Keywords given to `update` are passed on, and a `value_fn` among
        them takes its place.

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

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        passed = {"value_fn": loss, "full_params": params, **extra_args}
        return tx.update(updates, state, params, **(passed if takes_keywords(tx) else {}))

    return optax.GradientTransformationExtraArgs(tx.init, update_fn)
