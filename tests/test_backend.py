"""The core of every optimizer, on JAX's default backend and at its default precision.

`make accelerator` runs this file, so it imports nothing but JAX, Optax, Flax and pytest.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.polynomial import Chebyshev

import srkcd_optax as so

CURVATURES = np.float32([0.1, 1, 4])
BOWL = so.least_squares(lambda w, centre: np.sqrt(CURVATURES / 2) * (w - centre))
STEPS = 300
OPTIMIZERS = {
    "srkcd": so.srkcd(2.0, 5, 1.0),
    "stagewise": so.srkcd_stagewise(2.0, 5, 1.0),
    "runge_kutta": so.runge_kutta(0.5, so.tableaus.rk4()),
    "adaptive": so.srkcd_adaptive(2.0),
    "tuning_free": so.srkcd_tuning_free(),
    "kronecker": so.srkcd_kronecker(STEPS),
    "gauss_newton": so.srkcd_gauss_newton(STEPS),
}


def train(tx, loss, params, state, batches):
    def step(carry, batch):
        params, state = carry
        grads = jax.grad(loss)(params, batch)
        updates, state = tx.update(grads, state, params, grad=grads, value_fn=loss, batch=batch)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), batches)[0]


@pytest.mark.parametrize("three_term", [False, True])
def test_a_step_is_the_chebyshev_polynomial(three_term):
    t, omega0 = Chebyshev.basis(20), 1 + 0.01 / 400
    omega1 = t(omega0) / t.deriv()(omega0)
    tx, w = so.srkcd(150.0, 20, three_term=three_term), jnp.ones(3)
    found, _ = train(tx, BOWL, w, tx.init(w), jnp.zeros((1, 1)))
    np.testing.assert_allclose(found, t(omega0 - omega1 * 150 * CURVATURES) / t(omega0), atol=1e-3)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_sweep_in_a_chain_survives_a_nan_and_a_checkpoint(name):
    before = optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.1)
    tx, starts = optax.chain(*before, OPTIMIZERS[name]), jnp.array([[0.0, 0, 0], [2, -1, 0.5]])
    half = jax.jit(jax.vmap(functools.partial(train, tx, BOWL), (0, 0, None)))
    centres = jnp.ones((STEPS // 2, 1))
    run = half(starts, jax.vmap(tx.init)(starts), centres.at[10:15].set(jnp.nan))
    restored = serialization.from_bytes(run, serialization.to_bytes(run))
    found, _ = half(*restored, centres)
    np.testing.assert_allclose(found, [CURVATURES / (CURVATURES + 0.1)] * 2, atol=1e-3)


NET = nn.Sequential([nn.Dense(32), jnp.tanh, nn.Dense(32), jnp.tanh, nn.Dense(1)])


def field(params, x):
    return NET.apply(params, x[None])[0]


def poisson(params, x):
    return jax.grad(jax.grad(field, 1), 1)(params, x) + jnp.pi**2 * jnp.sin(jnp.pi * x)


def solve(tx, steps):
    """The error on -u'' = π² sin πx, and the gradients that it took."""
    loss, params = (
        so.least_squares({"inside": poisson, "edge": field}),
        NET.init(jax.random.key(0), jnp.ones(1)),
    )
    inside = jax.random.uniform(jax.random.key(1), (steps, 64), minval=-1)
    batches = {"inside": inside, "edge": jnp.tile(jnp.array([-1.0, 1.0]), (steps, 1))}
    params, state = jax.jit(functools.partial(train, tx, loss))(params, tx.init(params), batches)
    x = jnp.linspace(-1, 1, 101)
    with jax.default_matmul_precision("highest"):
        gaps = jax.vmap(field, (None, 0))(params, x) - jnp.sin(jnp.pi * x)
    return jnp.abs(gaps).max(), state.gradient_evaluations


def test_gauss_newton_solves_a_pinn_beyond_the_default_precision():
    assert solve(so.srkcd_gauss_newton(100), 100)[0] < 2e-5


def test_kronecker_spends_no_more_at_the_default_precision():
    error, gradients = solve(so.srkcd_kronecker(1000), 1000)
    with jax.default_matmul_precision("highest"):
        least, fewest = solve(so.srkcd_kronecker(1000), 1000)
    assert gradients <= 1.1 * fewest and error < 0.05 and least < 1e-3
