"""How near a run ends, on fixed points and on noisy batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support

GRID = np.linspace(0, 1, 101)


def u(layers, t):
    return support.predict(layers, t[None])[0]


GROWTH = so.least_squares(
    {"ode": lambda w, t: jax.grad(u, 1)(w, t) - u(w, t), "start": lambda w, t: u(w, t) - 1}
)


def error(layers):
    return np.abs(jax.vmap(u, (None, 0))(layers, GRID) - np.exp(GRID)).max()


@pytest.mark.parametrize(("points", "bound"), [(40, 1e-6), (200, 1e-7)], ids=["wide", "tall"])
def test_a_network_solves_an_ode_to_many_digits(x64, points, bound):
    loss = functools.partial(GROWTH, batch={"ode": np.linspace(0, 1, points), "start": np.zeros(1)})
    fit = jax.jit(lambda w: support.train(so.srkcd_gauss_newton(150), loss, w, 150)[0])
    starts = [optax.tree.cast(support.network(seed, 10), "float64") for seed in range(9)]
    assert np.median([error(fit(start)) for start in starts]) < bound


def test_a_gradient_that_rounds_differently_is_no_force():
    """The caller's loss is the same function, by other operations."""
    tx, t = so.srkcd_gauss_newton(100), np.linspace(0, 1, 200, dtype="f")
    loss = functools.partial(GROWTH, batch={"ode": t, "start": t[:1]})

    def other(layers):
        value, rate = jax.vmap(lambda t: jax.jvp(lambda t: 3 * u(layers, t), (t,), (1.0,)))(t)
        return (jnp.mean((rate - value) ** 2) + (value[0] - 3) ** 2) / 9

    def step(carry, _):
        grads = jax.grad(other)(carry[0])
        updates, state = tx.update(grads, carry[1], carry[0], grad=grads, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), state.streak

    start = support.network(0, 10)
    (layers, _), streaks = jax.lax.scan(step, (start, tx.init(start)), length=100)
    assert streaks.min() >= 0 and error(layers) < 1e-4


@pytest.mark.parametrize(
    ("size", "noise", "bend"),
    [(3, 0.5, 0), (10, 0.5, 0), (20, 0.005, 0), (20, 0, 0.3)],
    ids=["wide", "square", "quiet", "wrong model"],
)
def test_on_noisy_batches_a_longer_run_ends_nearer_to_the_fit_of_all_the_data(size, noise, bend):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(2000, 10)))
    y = np.float32(x.mean(axis=1) + noise * rng.normal(size=2000) + bend * x[:, 0] ** 2)
    best, (least,), *_ = np.linalg.lstsq(np.float64(x), y)
    loss = so.least_squares(lambda w, e: e[0] @ w - e[1])

    @jax.jit
    def fit(steps):
        tx = so.srkcd_gauss_newton(steps)

        def step(k, carry):
            rows = jax.random.randint(jax.random.key(k), (size,), 0, 2000)
            return support.step(tx, loss, *carry, batch=[jnp.asarray(a)[rows] for a in (x, y)])

        return jax.lax.fori_loop(0, steps, step, (jnp.zeros(10), tx.init(jnp.zeros(10))))[0]

    short, long = (np.sum((x @ (fit(steps) - best)) ** 2) / least for steps in (100, 10_000))
    assert long < min(short / 5, 0.02)


def test_weights_that_follow_the_residuals_do_not_stop_a_fit():
    """They are causal: a point counts once the earlier ones are solved."""
    t, tx = np.linspace(0, 1, 64, dtype="f"), so.srkcd_gauss_newton(200)

    def miss(layers, t):
        return jax.grad(lambda t: t * u(layers, 2 * t - 1))(t) - 12 * jnp.cos(12 * t)

    loss = so.least_squares(lambda layers, point: point[1] * miss(layers, point[0]))

    def step(_, carry):
        squares = jax.vmap(miss, (None, 0))(carry[0], t) ** 2
        weights = jnp.exp(-0.05 * (jnp.cumsum(squares) - squares))
        return support.step(tx, loss, *carry, batch=(t, weights))

    fit = jax.jit(lambda start: jax.lax.fori_loop(0, 200, step, (start, tx.init(start)))[0])
    for seed in range(3):
        found = t * jax.vmap(u, (None, 0))(fit(support.network(seed, 8)), 2 * t - 1)
        assert np.abs(found - np.sin(12 * t)).max() < 1e-2
