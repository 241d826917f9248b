"""Linear fits on mini-batches, whose residuals no parameters remove."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import srkcd_optax as so

_ROWS, _FEATURES = 4000, 50
_LOSS = so.least_squares(lambda w, row: row[0] @ w - row[1])


def _problems() -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Features, targets and a batch's size: wide, square, badly scaled, and the wrong model."""
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(_ROWS, _FEATURES)), rng.uniform(-1, 1, _ROWS)
    y = x @ rng.normal(0, _FEATURES**-0.5, _FEATURES) + rng.normal(0, 0.5, _ROWS)
    return [
        (x, y, _FEATURES // 3),
        (x, y, _FEATURES),
        (x * np.logspace(0, -3, _FEATURES), y, 2 * _FEATURES),
        (np.vander(t, 3), np.exp(1.5 * t), 6),
    ]


def _fit(x: np.ndarray, y: np.ndarray, size: int, updates: int, seed: int) -> jax.Array:
    tx, data = so.srkcd_gauss_newton(updates), [jnp.asarray(a, np.float32) for a in (x, y)]

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        (w, state), batch = carry, [a[rows] for a in data]
        grads = jax.grad(_LOSS)(w, batch)
        move, state = tx.update(grads, state, w, grad=grads, value_fn=_LOSS, batch=batch)
        return (w + move, state), None

    start = jnp.zeros(x.shape[1], np.float32)
    order = jax.random.randint(jax.random.key(seed), (updates, size), 0, _ROWS)
    return jax.lax.scan(step, (start, tx.init(start)), order)[0][0]


def excess(x: np.ndarray, y: np.ndarray, w: Any) -> float:
    """The loss on all the data over its minimum, less 1."""
    best, (least,), *_ = np.linalg.lstsq(x, y, rcond=None)
    return float(np.sum((x @ (np.asarray(w) - best)) ** 2) / least)


def excesses(updates: int, seed: int) -> list[float]:
    return [excess(x, y, _fit(x, y, size, updates, seed)) for x, y, size in _problems()]
