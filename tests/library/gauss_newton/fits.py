"""Small sums of squares, and the loop that the tests run them in."""

import jax
import jax.numpy as jnp
import numpy as np

import srkcd_optax as so
from tests import support

TIMES = np.linspace(0, 4, 24, dtype=np.float32)
DATA = {"t": TIMES, "y": np.float32(3 * np.exp(-0.7 * TIMES) + 0.05 * np.sin(9 * TIMES))}
START = {"height": np.float32(1), "rate": np.float32(2)}


def decay(params, example):
    return params["height"] * jnp.exp(-params["rate"] * example["t"]) - example["y"]


LOSS = so.least_squares(decay)


def best_decay():
    from scipy.optimize import curve_fit

    found, _ = curve_fit(lambda t, a, b: a * np.exp(-b * t), TIMES, DATA["y"], (3, 1), xtol=1e-12)
    return dict(zip(START, found, strict=True))


def history(loss, params, batch, steps, tx=None):
    """The parameters and the state after each update, all on one batch."""
    tx = so.srkcd_gauss_newton(10 * steps) if tx is None else tx

    def run(params, batch):
        return support.history(tx, lambda p: loss(p, batch), params, steps, pass_grad=True)

    return jax.device_get(jax.jit(run)(params, batch))


def train(*arguments, **options):
    return jax.tree.map(lambda x: x[-1], history(*arguments, **options))
