"""A gradient from other data than the loss, and a batch with a wild label."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests.support import network, optimised_jit, predict, train

UPDATES = 1000
POINTS = np.random.default_rng(0).uniform(-1, 1, (UPDATES, 32, 1)).astype(np.float32)
GRID = np.linspace(-1, 1, 101, dtype=np.float32)[:, None]
pytestmark = pytest.mark.parametrize(
    "tx", [so.srkcd_kronecker(UPDATES), so.srkcd_tuning_free()], ids=["kronecker", "tuning_free"]
)


def loss(params, x, wrong=0.0):
    return jnp.mean((predict(params, x) - jnp.sin(3 * x).at[0].add(wrong)) ** 2)


def test_one_wild_label_is_forgotten(tx):
    run = optimised_jit(lambda p, wrong: loss(train(tx, loss, p, x=POINTS, wrong=wrong)[0], GRID))
    for seed, bad in enumerate((100, 300, 320, 640)):
        assert run(network(seed), np.float32(-9999 * (np.arange(UPDATES) == bad))) < 0.01


def test_so_is_one_on_a_batch_that_is_otherwise_the_same(tx):
    def end(params, wrong):
        return loss(train(tx, lambda p, wrong: loss(p, GRID, wrong), params, wrong=wrong)[0], GRID)

    run = optimised_jit(end)
    for seed, bad in enumerate((30, 100, 300)):
        assert run(network(seed), np.float32(-9999 * (np.arange(UPDATES) == bad))) < 0.01


def test_accumulating_small_batches_is_no_worse_than_one_of_them(tx):
    def median_loss(tx, x):
        run = optimised_jit(lambda p: loss(train(tx, loss, p, x=x, pass_grad=True)[0], GRID))
        return np.median(jax.device_get([run(network(seed)) for seed in range(3)]))

    accumulated = median_loss(optax.MultiSteps(tx, 8), POINTS.reshape(-1, 4, 1))
    assert accumulated <= median_loss(tx, POINTS[:, :4])
