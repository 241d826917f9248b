"""Checks hyperparameters, and turns them into one step's values.

A value that is known when the optimizer is built is checked then. A traced one
cannot raise without a host callback, so each kind has a documented fallback.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._stages.loops import is_traced

ScalarOrSchedule = jax.typing.ArrayLike | Callable[[Any], Any]

MAX_STAGES = 10_000

# A float schedule that means 3 may give 3.0000002.
_STAGE_ROUNDING_SLACK = 1e-3


def _known_number(name: str, value: Any) -> float | None:
    """Returns a scalar hyperparameter as a float, or None if it is traced."""
    array = value if is_traced(value) else np.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.number):
        if type(value) is int:  # too large for any integer dtype
            return np.inf if value > 0 else -np.inf
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if array.shape != ():
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}. To try several "
            "values at once, build the optimizer inside jax.vmap."
        )
    if is_traced(value):
        return None
    # `optax.inject_hyperparams` casts to the parameters' dtype, even a complex one.
    number = complex(array)
    if number.imag != 0:
        raise ValueError(f"{name} must be real, but is {number}.")
    return number.real


def check_non_negative(name: str, value: Any) -> None:
    number = _known_number(name, value)
    if number is not None and not 0 <= number < np.inf:
        hint = " Do not negate it: the update already points downhill."
        raise ValueError(
            f"{name} must be finite and at least 0, but is {number}."
            + (hint if name == "learning_rate" and number < 0 else "")
        )


def check_positive(name: str, value: Any) -> None:
    number = _known_number(name, value)
    if number is not None and not 0 < number < np.inf:
        raise ValueError(f"{name} must be finite and above 0, but is {number}.")


def check_fraction(name: str, value: Any, below_one: bool = False) -> None:
    number = _known_number(name, value)
    if number is not None and not (0 <= number < 1 or (number == 1 and not below_one)):
        top = "below 1" if below_one else "at most 1"
        raise ValueError(f"{name} must be at least 0 and {top}, but is {number}.")


def check_horizon(total_steps: Any) -> None:
    number = _known_number("total_steps", total_steps)
    if number is not None and not 1 <= number < np.inf:
        raise ValueError(
            f"total_steps must be finite and at least 1, but is {number}. It is the number of "
            "updates that the run will make; this optimizer takes no learning rate."
        )


def check_sizes(**sizes: Any) -> None:
    """Each sets the shape of an array, or is None."""
    for name, value in sizes.items():
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise TypeError(
                f"{name} bounds the shape of an array, so it must be a Python int or None, but is "
                f"{value!r}. Under optax.inject_hyperparams, name it in static_args."
            )
        if value < 0:
            raise ValueError(f"{name} must be at least 0, but is {value}.")


def check_count(name: str, value: Any) -> None:
    number = _known_number(name, value)
    if number is not None and not (number >= 1 and number.is_integer()):
        raise ValueError(f"{name} must be a whole number from 1 up, but is {value}.")


def check_stages(value: Any, name: str = "stages") -> None:
    number = _known_number(name, value)
    if number is None:
        return
    if number > MAX_STAGES:
        raise ValueError(
            f"{name} must be at most {MAX_STAGES}, but is {value}. Every stage costs "
            "a gradient and adds rounding error: take more, shorter steps."
        )
    if not (number >= 1 and number.is_integer()):
        raise ValueError(
            f"{name} must be a whole number from 1 (plain SGD) to {MAX_STAGES}, but "
            f"is {value}. stability.min_stages gives the count that a step needs."
        )


def check_switches(**switches: Any) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} is a switch: pass True or False, not {value!r}.")


def check_learning_rate(learning_rate: ScalarOrSchedule) -> None:
    if not callable(learning_rate):
        check_non_negative("learning_rate", learning_rate)


def check_chebyshev(
    learning_rate: ScalarOrSchedule, stages: ScalarOrSchedule, damping: Any
) -> None:
    check_learning_rate(learning_rate)
    if not callable(stages):
        check_stages(stages)
    check_non_negative("damping", damping)


def non_negative_at(name: str, value: ScalarOrSchedule, count: Any, dtype: Any) -> jax.Array:
    """The value at step `count`. A traced negative or infinite one becomes NaN."""
    if callable(value):
        value = value(count)
        check_non_negative(name, value)
    number = jnp.real(jnp.asarray(float(value) if type(value) is int else value)).astype(dtype)
    return non_negative_or_nan(number)


def non_negative_or_nan(number: jax.Array) -> jax.Array:
    return jnp.where((number >= 0) & (number < jnp.inf), number, jnp.nan)


def stages_at(stages: ScalarOrSchedule, count: Any) -> int | jax.Array:
    """The stage count at step `count`: a Python int if it is fixed and known.

    A scheduled or traced count is rounded up and clipped to 1..MAX_STAGES, and
    NaN counts as 1.
    """
    if callable(stages):
        stages = stages(count)
    elif (number := _known_number("stages", stages)) is not None:
        return int(number)
    _known_number("stages", stages)
    wanted = jnp.real(jnp.asarray(stages)).astype(jnp.float32)
    whole = jnp.ceil(jnp.nan_to_num(wanted, nan=1.0) - _STAGE_ROUNDING_SLACK)
    return jnp.clip(whole, 1, MAX_STAGES).astype(jnp.int32)
