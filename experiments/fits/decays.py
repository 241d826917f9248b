"""Two fits of a decay in float32, whose answer is far from where the optimizer stands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so

UPDATES = 300
_TIMES = np.linspace(0, 4, 24, dtype=np.float32)
_LOSS = so.least_squares(lambda w, row: w[0] * jnp.exp(-w[1] * row[0]) + 0 * w[2] - row[1])


def _path(answers: np.ndarray) -> np.ndarray:
    """From a height and a rate of 1. Each update's data are from its own row of `answers`."""
    tx = so.srkcd_gauss_newton(10 * len(answers))

    def step(carry: Any, answer: Any) -> tuple[Any, jax.Array]:
        params, state = carry
        batch = _TIMES, answer[0] * jnp.exp(-answer[1] * _TIMES)
        grads = jax.grad(_LOSS)(params, batch)
        move, state = tx.update(grads, state, params, grad=grads, value_fn=_LOSS, batch=batch)
        moved: Any = optax.apply_updates(params, move)
        return (moved, state), jnp.stack(moved[:2])

    start = [jnp.ones((), np.float32)] * 3
    return np.asarray(jax.lax.scan(step, (start, tx.init(start)), answers.astype(np.float32))[1])


def _updates_to(answer: tuple[float, float], before: list[tuple[float, float]]) -> int | None:
    path = _path(np.array(before + [answer] * UPDATES))[len(before) :]
    reached = np.all(np.abs(path / answer - 1) < 1e-3, axis=1)
    return int(np.argmax(reached)) + 1 if reached[-1] else None


def far() -> int | None:
    """The updates to three digits of a height of a million."""
    return _updates_to((1e6, 0.7), [])


def moved() -> int | None:
    """The same for a height of 30, after as many updates on data with one of 3."""
    return _updates_to((30, 3), [(3, 0.7)] * UPDATES)
