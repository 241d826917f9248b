import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import srkcd_optax as so
from tests import references
from tests.support import assert_close


def loss(params, batch):
    return jnp.mean(jnp.tanh(batch @ params["w"]) ** 2)


@pytest.mark.parametrize("stages", [1, 4, lambda step: 5 - 2 * step])
def test_the_stock_train_state_gives_the_papers_iterates(stages):
    batches = np.random.default_rng(0).normal(size=(3, 8, 2)).astype(np.float32)
    rate, expected = optax.linear_schedule(1.0, 0.2, 2), {"w": jnp.array([0.5, -0.2])}
    state = TrainState.create(apply_fn=None, params=expected, tx=so.srkcd_stagewise(rate, stages))
    train = jax.jit(lambda s, batch: s.apply_gradients(grads=jax.grad(loss)(s.params, batch)))
    for batch in so.repeat_batches(batches, stages):
        state = train(state, batch)

    for step, batch in enumerate(batches):
        count = stages(step) if callable(stages) else stages
        gradient = jax.grad(lambda params, batch=batch: loss(params, batch))
        expected = references.three_term_step(gradient, expected, float(rate(step)), count)
    assert_close(state.params, expected)
    assert (state.opt_state.count, state.opt_state.stage) == (3, 0)


def test_a_nan_does_not_outlive_its_step():
    tx = so.srkcd_stagewise(0.1, 2)
    state = tx.init(1.0)
    for gradient in (np.nan, 1.0, 1.0):
        update, state = tx.update(gradient, state)
    assert update == pytest.approx(-0.1 * references.mu_and_nu(2, 0.01)[0][0])


def test_an_integer_leaf_without_params():
    tx, params = so.srkcd_stagewise(0.5, 1), {"w": jnp.ones(()), "n": jnp.int32(3)}
    grads = jax.grad(lambda p: p["w"] * p["n"], allow_int=True)(params)
    updates, _ = tx.update(grads, tx.init(params))
    assert optax.apply_updates(params, updates) == {"w": -0.5, "n": 3}


def test_repeating_is_lazy_and_resumes_a_schedule():
    repeated = so.repeat_batches(itertools.count(), lambda step: step, first_step=2)
    assert list(itertools.islice(repeated, 6)) == [0, 0, 1, 1, 1, 2]
