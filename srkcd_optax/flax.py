"""Hands the loss to the optimizer from Flax Linen and Flax NNX."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import optax

from srkcd_optax._calling.functions import OWN_ARGUMENTS, drop_aux, taken_arguments, takes_keywords

try:
    from flax import core, nnx
    from flax.linen.fp8_ops import OVERWRITE_WITH_GRADIENT
    from flax.training import train_state
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "srkcd_optax.flax needs Flax. Install it with: pip install flax", name=error.name
    ) from error

__all__ = ["TrainState", "nnx_value_and_grad"]

_as_pure = getattr(nnx, "as_pure", None) or nnx.pure  # the oldest supported Flax has only `pure`


class TrainState(train_state.TrainState):
    """Flax's TrainState, with an `apply_gradients` that passes the loss on.

    It works with every Optax optimizer, and is subclassed as the stock one is.

    Examples:
      >>> import jax, jax.numpy as jnp, srkcd_optax as so
      >>> def loss(params, target):
      ...     return jnp.sum((params["w"] - target) ** 2) / 2
      >>> state = TrainState.create(apply_fn=None, params={"w": jnp.zeros(())}, tx=so.srkcd(1.0))
      >>> grads = jax.grad(loss)(state.params, 1.0)
      >>> state = state.apply_gradients(grads=grads, value_fn=loss, target=1.0)
      >>> round(float(state.params["w"]), 2)
      0.85
    """

    def apply_gradients(
        self,
        *,
        grads: Any,
        has_aux: bool = False,
        extra_args: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Takes one optimizer step.

        Args:
          grads: the gradient at `self.params`.
          has_aux: whether `value_fn` or `grad_fn` returns a pair whose second item,
            such as new batch statistics, the stages ignore.
          extra_args: keywords for other transformations in the chain, and those for the loss
            that are named like a field.
          **kwargs: `value_fn` or `grad_fn` with its keywords; `grad` and `value`; and,
            as in the stock class, new values for fields such as `batch_stats`.
        """
        names = {field.name for field in dataclasses.fields(self)}
        fields = {key: value for key, value in kwargs.items() if key in names}
        passed = {key: value for key, value in kwargs.items() if key not in names}
        unused = set(passed) - set(OWN_ARGUMENTS)
        passed = {"full_params": self.params, **(extra_args or {}), **passed}
        for name in ("value_fn", "grad_fn"):
            if passed.get(name) is not None:
                taken = _taken_arguments(passed[name], name, passed, fields)
                unused -= taken.keys()
                passed[name] = _of_params(passed[name], name, taken, has_aux)
        if unused:
            raise TypeError(
                f"apply_gradients got {sorted(unused)}, which neither {type(self).__name__} has "
                "as fields nor the loss as arguments. Check the spelling, or pass keywords for "
                "other transformations in extra_args."
            )

        if isinstance(grads, Mapping) and OVERWRITE_WITH_GRADIENT in grads:
            passed = _for_the_params_collection(passed, self.params)
        tx = self.tx
        passed = passed if takes_keywords(tx) else {}
        bound = optax.GradientTransformation(tx.init, lambda *args: tx.update(*args, **passed))
        stepped = train_state.TrainState.apply_gradients(self.replace(tx=bound), grads=grads)
        return stepped.replace(**{"tx": self.tx, **fields})


def _taken_arguments(
    function: Any, name: str, passed: dict[str, Any], fields: dict[str, Any]
) -> dict[str, Any]:
    """A field's new value is not for the loss, whose gradient was taken with the old one."""
    try:
        return taken_arguments(function, name, passed)
    except TypeError:
        shared = sorted(taken_arguments(function, name, fields | passed).keys() - passed.keys())
        raise TypeError(
            f"{name} needs {shared}, but apply_gradients takes that as a new value for the "
            f"state's field of the same name. Pass the loss's own as extra_args={{{shared[0]!r}: "
            "...}, or close over it."
        ) from None


def _for_the_params_collection(passed: dict[str, Any], variables: Any) -> dict[str, Any]:
    """With fp8 scales among the variables, Flax gives the optimizer only their "params"."""

    def whole(params: Any) -> Any:
        return core.copy(variables, {"params": params})

    value_fn, grad_fn, grad = (passed.get(name) for name in ("value_fn", "grad_fn", "grad"))
    narrowed = {
        "full_params": variables["params"],
        "value_fn": value_fn and (lambda params: value_fn(whole(params))),
        "grad_fn": grad_fn and (lambda params: grad_fn(whole(params))["params"]),
        "grad": grad and grad["params"],
    }
    return {key: narrowed.get(key, value) for key, value in passed.items()}


def _of_params(
    function: Any, name: str, keywords: dict[str, Any], has_aux: bool
) -> Callable[[Any], Any]:
    def call(params: Any) -> Any:
        result = function(params, **keywords)
        return drop_aux(result, name) if has_aux else result

    return call


def nnx_value_and_grad(
    loss_fn: Callable[..., Any],
    *,
    argnums: int | nnx.DiffState = 0,
    wrt: Any = nnx.Param,
    has_aux: bool = False,
) -> Callable[..., tuple[Any, Any, dict[str, Any]]]:
    """`nnx.value_and_grad`, with a third result: the keywords for `Optimizer.update`.

    The model's batch statistics and random streams move once, as usual. The stages
    run on a copy made before that, so they see the same dropout mask as the first
    gradient, and change nothing.

    Args:
      loss_fn: `loss_fn(model, *args, **kwargs)`. Pass all that it changes, such as
        `nnx.Rngs`, among the arguments.
      argnums: the model's place among the arguments, or an `nnx.DiffState` with that place and
        the variables to train.
      wrt: the variables to train, if `argnums` is a number. Either filter must be the same as
        the `nnx.Optimizer`'s.
      has_aux: whether `loss_fn` returns a pair (loss, auxiliary data).

    Examples:
      >>> import jax.numpy as jnp, srkcd_optax as so
      >>> model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
      >>> optimizer = nnx.Optimizer(model, so.srkcd(0.2), wrt=nnx.Param)
      >>> def loss_fn(model, x):
      ...     return jnp.mean((model(x) - 3) ** 2)
      >>> loss, grads, extra = nnx_value_and_grad(loss_fn)(model, jnp.ones((4, 2)))
      >>> _ = optimizer.update(model, grads, **extra)
      >>> bool(loss_fn(model, jnp.ones((4, 2))) < loss / 10)
      True
    """
    if isinstance(argnums, nnx.DiffState):
        if wrt is not nnx.Param:
            raise TypeError("argnums and wrt both name the variables to train. Leave wrt out.")
        wrt, argnums = argnums.filter, argnums.argnum
    if not isinstance(argnums, int):
        raise TypeError(
            f"argnums must be one number or nnx.DiffState, but is {argnums!r}. An optimizer "
            "trains one model: put several into one nnx.Module."
        )
    place = argnums

    def positional(model: Any, others: Any, kwargs: Any) -> Any:
        return loss_fn(*others[:place], model, *others[place:], **kwargs)

    def evaluate(*args: Any, **kwargs: Any) -> tuple[Any, Any, dict[str, Any]]:
        if not 0 <= place < len(args):
            raise TypeError(
                f"argnums is {place}, but the call has {len(args)} positional arguments. Pass "
                "the model by position, and count from 0."
            )
        model, others = args[place], args[:place] + args[place + 1 :]
        before = nnx.clone((model, others, kwargs))

        def value_fn(params: Any) -> Any:
            copy, *arguments = nnx.clone(before)
            nnx.update(copy, params)
            result = positional(copy, *arguments)
            return result[0] if has_aux else result

        first = nnx.DiffState(0, wrt)
        differentiate = nnx.value_and_grad(positional, argnums=first, has_aux=has_aux)
        result, grads = differentiate(model, others, kwargs)
        extra = {
            "value_fn": value_fn,
            "value": result[0] if has_aux else result,
            "grad": _as_pure(grads),
            "full_params": _as_pure(nnx.state(model, wrt)),
        }
        return result, grads, extra

    return evaluate
