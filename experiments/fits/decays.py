"""Fits of a decay in float32, whose answer is far from where the optimizer stands or in odd units.

Each is run twice: with its two parameters, and with a third that the model does not use, which
makes the Gauss-Newton matrix singular.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so

UPDATES = 300
_PARAMETERS = (2, 3)
_TIMES = np.linspace(0, 4, 24, dtype=np.float32)
_LOSS = so.least_squares(lambda w, row: w[0] * jnp.exp(-w[1] * row[0]) - row[1])

_Answer = tuple[float, float]  # the height and the rate


@functools.partial(jax.jit, static_argnums=0)
def _path(parameters: int, answers: jax.Array, units: jax.Array) -> jax.Array:
    """From a height and a rate of 1. Each update's data are from its own row of `answers`.

    The optimizer sees the height and the rate multiplied by `units`.
    """
    tx = so.srkcd_gauss_newton(10 * len(answers))

    def step(carry: Any, answer: Any) -> tuple[Any, jax.Array]:
        params, state = carry
        batch = _TIMES / units[1], units[0] * answer[0] * jnp.exp(-answer[1] * _TIMES)
        grads = jax.grad(_LOSS)(params, batch)
        move, state = tx.update(grads, state, params, grad=grads, value_fn=_LOSS, batch=batch)
        moved: Any = optax.apply_updates(params, move)
        return (moved, state), jnp.stack(moved[:2]) / units

    start = [*units, jnp.ones((), np.float32)][:parameters]
    return jax.lax.scan(step, (start, tx.init(start)), answers)[1]


def _updates_to(
    parameters: int, answer: _Answer, before: list[_Answer], units: _Answer = (1, 1)
) -> int | None:
    """To three digits, or None if the last update does not have them."""
    answers = np.array(before + [answer] * UPDATES, np.float32)
    path = np.asarray(_path(parameters, answers, np.array(units, np.float32)))
    reached = np.all(np.abs(path[len(before) :] / answer - 1) < 1e-3, axis=1)
    return int(np.argmax(reached)) + 1 if reached[-1] else None


def far() -> list[int | None]:
    """Heights from 100 to 10⁹."""
    cases = itertools.product(_PARAMETERS, range(2, 10), (0.7, 3))
    return [_updates_to(n, (10.0**power, rate), []) for n, power, rate in cases]


def in_units() -> list[int | None]:
    """A third of the height and of the rate to start from, each in a unit from 10⁻⁹ to 10⁹."""
    units = [10.0**power for power in (-9, -3, 3, 9)]
    cases = itertools.product(_PARAMETERS, units, units)
    return [_updates_to(n, (3, 3), [], (height, rate)) for n, height, rate in cases]


def moved() -> list[int | None]:
    """Heights from 0.01 to 10⁵, after as many updates on data with one from 2 to 5.

    Rounding sets the radius at an exact fit, so each case has its own first height.
    """
    cases = itertools.product(_PARAMETERS, range(-2, 6), (0.2, 3))
    return [
        _updates_to(n, (10.0**power, rate), [(2 + case / 10, 0.7)] * UPDATES)
        for case, (n, power, rate) in enumerate(cases)
    ]
