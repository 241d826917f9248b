"""Fits whose parameters differ in size by many orders, against SciPy and closed forms."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import srkcd_optax as so
from tests.support import train


def test_a_straight_line_over_twenty_million_in_float32():
    x = 2e7 * jnp.linspace(0, 1, 30)
    final, _ = train(
        so.srkcd_tuning_free(),
        lambda w: jnp.mean((w[0] * x + w[1] - x - 2e7) ** 2),
        jnp.zeros(2),
        300,
    )
    np.testing.assert_allclose(final, [1, 2e7], rtol=1e-4)


FITS = {
    "saturation": (lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), [3e4, 2e-6], [1e5, 3e-7], 1e6),
    "activation": (lambda b, x: b[0] * jnp.exp(-b[1] / (x + 300)), [4e5, 3e3], [1e4, 2e3], 200),
    "rational": (
        lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
        [2, -0.05, 1e-3, -1e-3, 1e-5],
        [1, -0.1, 2e-3, -2e-3, 2e-5],
        500,
    ),
}


@pytest.mark.parametrize(
    "tx", [so.srkcd_tuning_free(), so.srkcd_kronecker(1500)], ids=["tuning_free", "kronecker"]
)
@pytest.mark.parametrize(("model", "truth", "start", "width"), FITS.values(), ids=FITS)
def test_it_agrees_with_levenberg_marquardt(x64, tx, model, truth, start, width):
    x, truth = np.linspace(0, width, 40), np.array(truth)
    y = model(truth, x) * (1 + 0.01 * np.random.default_rng(0).normal(size=40))
    residual = jax.jit(lambda b: model(b, x) - y)
    best = scipy.optimize.least_squares(
        residual, truth, jax.jit(jax.jacfwd(residual)), method="lm", xtol=1e-14, ftol=1e-14
    )
    final, _ = train(tx, lambda b: jnp.sum(residual(b) ** 2), jnp.array(start), 1500)
    np.testing.assert_allclose(final, best.x, rtol=1e-5)


def test_kronecker_keeps_a_fit_beside_a_pole(x64):
    x, truth = np.linspace(0.5, 6, 50), np.array([0.19, 0.006, 0.0105])

    def model(b):
        return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)

    def loss(b):
        return jnp.sum((model(b) - model(truth)) ** 2)

    run = jax.jit(lambda start: train(so.srkcd_kronecker(1500), loss, start, 1500)[0])
    for start in np.linspace([0.1, 0.01, 0.02], [0.15, 0.008, 0.01], 5):
        np.testing.assert_allclose(run(start), truth, rtol=1e-6)


@pytest.mark.slow
def test_a_parameter_whose_gradient_is_only_rounding_stays_near():
    model = nn.Sequential(
        [nn.Dense(8), nn.BatchNorm(use_running_average=False), jnp.tanh, nn.Dense(1)]
    )
    x = np.random.default_rng(0).normal(size=(64, 2)).astype(np.float32)
    variables = model.init(jax.random.key(0), x)

    def loss(params):
        out, _ = model.apply({**variables, "params": params}, x, mutable="batch_stats")
        return jnp.mean((out - jnp.sin(x[:, :1])) ** 2)

    final, _ = train(so.srkcd_tuning_free(), loss, variables["params"], 500)
    assert loss(final) < 1e-4 and jnp.abs(final["layers_0"]["bias"]).max() < 10
