"""`srkcd_kronecker` late in a run, beyond its end, and on bad batches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support
from tests.support import (
    assert_close,
    bowl,
    history,
    network,
    optimised_jit,
    predict,
    train,
)

GRID = np.linspace(-1, 1.3, 64, dtype=np.float32)[:, None]


def sine(layers, x=GRID):
    return jnp.mean((predict(layers, x) - jnp.sin(3 * x)) ** 2)


@pytest.mark.parametrize("fresh", [False, True], ids=["fixed points", "new points"])
@pytest.mark.parametrize(("total", "updates"), [(400, 6000), support.slow(30_000, 30_000)])
def test_a_fit_that_has_converged_stays_so(total, updates, fresh):
    tx = so.srkcd_kronecker(total)

    @optimised_jit
    def losses(layers):
        def step(carry, key):
            x = jax.random.uniform(key, GRID.shape, minval=-1, maxval=1.3) if fresh else GRID
            return support.step(tx, sine, *carry, pass_grad=True, x=x), sine(carry[0])

        keys = jax.random.split(jax.random.key(0), updates)
        return jax.lax.scan(step, (layers, tx.init(layers)), keys)[1]

    for seed in range(3):
        assert losses(network(seed))[int(0.95 * total) :].max() < 1e-5


def test_momentum_does_not_coast_away_at_the_end_of_a_short_run():
    tx = so.srkcd_kronecker(400)

    @optimised_jit
    def losses(layers, key):
        x = jax.random.uniform(key, (1000, *GRID.shape), minval=-1, maxval=1.3)
        points = history(tx, sine, layers, pass_grad=True, x=x)[0]
        return jax.vmap(sine)(points)

    for seed in range(12):
        found = losses(network(seed), jax.random.key(seed))
        assert found[380:].max() < 1.2 * found[380]


@pytest.mark.parametrize(
    "wrap", [optax.chain, lambda tx: optax.chain(optax.zero_nans(), tx)], ids=["bare", "zero_nans"]
)
def test_a_nan_in_every_tenth_batch_costs_only_those_updates(wrap):
    points = np.random.default_rng(0).uniform(-1, 1.3, (1000, 64, 1)).astype(np.float32)
    spoilt = points.copy()
    spoilt[2::10, 3] = np.nan  # some of them fall on turns of the bases

    @optimised_jit
    def end(layers, x):
        return sine(train(wrap(so.srkcd_kronecker(len(x))), sine, layers, pass_grad=True, x=x)[0])

    with_them, without = ([end(network(seed), x) for seed in range(3)] for x in (spoilt, points))
    assert np.median(with_them) < 10 * np.median(without)


def test_a_nan_that_only_the_chain_has_is_no_reason_to_step_back():
    tx, w = so.srkcd_kronecker(100), jnp.zeros(3)
    w, state = train(tx, bowl, w, 5)
    grads = jax.grad(bowl)(w)
    updates, after = jax.jit(tx.update, static_argnames="value_fn")(
        jnp.nan * grads, state, w, grad=grads, value_fn=bowl
    )
    assert not np.any(updates) and (after.age, after.rejections) == (
        state.age,
        state.rejections + 1,
    )


def test_dead_inputs_do_not_take_the_whole_step():
    """Only the penalty acts on their weights, so their gradients have no noise."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(1000, 20)) * (np.arange(20) > 2) + 1 * (np.arange(20) > 2))
    y = np.float32(x @ rng.normal(size=(20, 3)) + rng.normal(size=(1000, 3)))

    def loss(w, rows):
        gaps = jnp.asarray(x)[rows] @ w - jnp.asarray(y)[rows]
        return jnp.mean(jnp.sum(gaps**2, axis=1)) + 1e-3 * jnp.sum(w**2)

    best = np.linalg.solve(x.T @ x + np.eye(20), x.T @ y)
    start, rows = np.float32(rng.normal(size=(20, 3))), rng.integers(1000, size=(2000, 8))
    found, _ = optimised_jit(lambda w: train(so.srkcd_kronecker(2000), loss, w, rows=rows))(start)
    assert loss(found, np.arange(1000)) < 1.02 * loss(best, np.arange(1000))


def test_a_warm_up_from_zero_first_stands_still():
    warm_up = optax.linear_schedule(0.0, 0.01, 20)
    direct, _ = history(so.srkcd_kronecker(300, radius=warm_up), bowl, jnp.zeros(3), 300)
    tx = optax.inject_hyperparams(so.srkcd_kronecker)(300, radius=warm_up)
    injected, _ = history(tx, bowl, jnp.zeros(3), 300)
    assert not np.any(direct[0]) and np.all(direct[1] > 0)
    assert_close(direct[:10], injected[:10])
    assert_close((direct[-1], injected[-1]), (np.ones(3), np.ones(3)), 1e-4)
    assert not np.any(train(so.srkcd_kronecker(300, radius=0), bowl, jnp.zeros(3), 5)[0])


@pytest.mark.slow
@pytest.mark.parametrize("decay", [None, 1e-6])
def test_a_field_stays_right_between_noisy_points(decay):
    """Heat with an unknown diffusivity, from 100 measurements with an error of 0.02."""

    def field(params, point):
        return predict(params["layers"], point)[0]

    def heat(params, point):
        bend = jax.hessian(field, 1)(params, point)[0, 0]
        return jax.grad(field, 1)(params, point)[1] - params["diffusivity"] * bend

    def solution(points):
        return np.sin(np.pi * points[:, 0]) * np.exp(-(np.pi**2) * points[:, 1] / 10)

    rng = np.random.default_rng(0)
    inside, seen, unseen = (rng.uniform(size=(count, 2)) for count in (150, 100, 500))
    batch = {"heat": inside, "data": (seen, solution(seen) + rng.normal(0, 0.02, 100))}
    loss = so.least_squares({"heat": heat, "data": lambda p, e: field(p, e[0]) - e[1]})
    before = [optax.add_decayed_weights(decay)] if decay else []
    tx = optax.chain(*before, so.srkcd_kronecker(2000))
    run = optimised_jit(lambda start: train(tx, lambda p: loss(p, batch), start, 2000)[0])
    for _ in range(3):
        layers = [
            {"w": rng.normal(0, (2 / (m + n)) ** 0.5, (m, n)), "b": np.zeros(n)}
            for m, n in ((2, 16), (16, 16), (16, 1))
        ]
        found = run({"layers": layers, "diffusivity": np.ones(())})
        gaps = jax.vmap(field, (None, 0))(found, unseen) - solution(unseen)
        assert np.linalg.norm(gaps) < 0.03 * np.linalg.norm(solution(unseen))


def test_a_curve_stays_right_between_noisy_points():
    """Least squares with ten parameters would be off by 0.1 √(10 / 100), or 0.03."""
    rng = np.random.default_rng(0)
    x, between = np.float32(rng.uniform(-1, 1, (100, 1))), 0.7 * GRID
    y = np.float32(np.sin(3 * x) + rng.normal(0, 0.1, x.shape))

    def loss(layers):
        return jnp.mean((predict(layers, x) - y) ** 2)

    run = optimised_jit(lambda start: train(so.srkcd_kronecker(2000), loss, start, 2000)[0])
    assert max(sine(run(network(seed)), between) for seed in range(4)) < 0.06**2


def test_the_way_to_a_far_minimum_is_not_taken_for_a_drift():
    """Neither with a constant in a network's loss, nor with some misfit that remains."""

    def fit(constant):
        def loss(layers):
            return constant + sum(bowl(w / 1000) for w in layers)

        start = [jnp.array([[1.0, -1.0, 2.0]]), jnp.array([[2.0, 1.0, -1.0]])]
        return jnp.stack(train(so.srkcd_kronecker(1000), loss, start, 1000)[0]) / 1000

    found = jax.jit(jax.vmap(fit))(jnp.array([0, 0.01, 1000]))
    assert_close(found, np.ones(found.shape), 1e-3)


def test_nor_is_the_way_to_a_linear_models_minimum():
    """The last hundredth of its loss lies a hundred sizes away."""

    def loss(w):
        return 1 + 50 * jnp.sum((w[0] - 1) ** 2) + jnp.sum((w[1] / 100 - 1) ** 2) / 300

    found, _ = train(so.srkcd_kronecker(1500), loss, jnp.array([[2.0, 0, -1], [1, -1, 1]]), 1500)
    assert_close(found[1] / 100, np.ones(3), 1e-2)
