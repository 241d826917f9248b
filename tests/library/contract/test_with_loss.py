import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from flax.training.train_state import TrainState

import srkcd_optax as so
from tests.library.contract.kinds import KRONECKER, SRKCD, STAGEWISE, WHOLE_STEP
from tests.support import assert_close, bowl, slow

START = {"w": np.zeros(3, np.float32), "frozen": np.float32(1)}


def loss(params):
    return params["frozen"] * bowl(params["w"])


def stock_training(tx, steps, loss=loss):
    def step(state, _):
        return state.apply_gradients(grads=jax.grad(loss)(state.params)), None

    state = TrainState.create(apply_fn=None, params=START, tx=tx)
    return jax.lax.scan(step, state, length=steps)[0].params["w"]


def trained_part(tx):
    return optax.transforms.selective_transform(tx, freeze_mask={"w": False, "frozen": True})


@pytest.mark.parametrize("kind", [SRKCD, STAGEWISE, slow(KRONECKER)], ids=str)
def test_the_stock_train_state_runs_it_through_wrappers(kind):
    tx = so.with_loss(optax.MultiSteps(trained_part(kind.build()), 1), loss)
    assert_close(
        stock_training(tx, kind.updates_per_step), kind.expected(bowl, START["w"], 1), 1e-4
    )


def test_a_loss_on_other_data_leaves_the_minimum_to_the_trainer():
    tx = so.with_loss(trained_part(so.srkcd(2.0, 5, 1.0)), lambda p: 1.3 * bowl(p["w"] - 5))
    assert_close(stock_training(tx, 100), np.ones(3))


def test_keywords_pass_through_and_a_plain_transformation_gets_none():
    tx, w = so.with_loss(SRKCD.build(), lambda w, scale: scale * bowl(w)), START["w"]
    expected = SRKCD.expected(lambda w: 2 * bowl(w), w, 1)
    for keywords in ({"scale": 2}, {"value_fn": lambda w: 2 * bowl(w)}):
        assert_close(tx.update(2 * jax.grad(bowl)(w), tx.init(w), w, **keywords)[0], expected)
    assert so.with_loss(optax.scale(2), bowl).update(jnp.ones(()), (), 0.0)[0] == 2


@pytest.mark.parametrize("kind", WHOLE_STEP, ids=str)
def test_a_trainer_that_passes_too_little_is_told_what_works(kind):
    tx, w = kind.build(), START["w"]
    with pytest.raises(ValueError, match="with_loss"):
        tx.update(w, tx.init(w), w)
    for bound in (tx, so.with_loss(tx, bowl)):
        with pytest.raises(ValueError, match=r"needs them.*track_params.*srkcd_stagewise"):
            bound.update(w, tx.init(w))


@pytest.mark.parametrize("kind", [SRKCD, slow(KRONECKER)], ids=str)
def test_tracked_parameters_serve_a_trainer_that_passes_none(kind):
    tx = so.with_loss(trained_part(kind.build()), loss, track_params=True)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state):
        updates, state = tx.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.array, START)
    state = tx.init(params)
    for _ in range(3):
        params, state = step(params, state)
        state = serialization.from_bytes(state, serialization.to_bytes(state))
    assert_close(params["w"], kind.expected(bowl, START["w"], 3), 1e-4)
    assert_close(state.params, params, 0)
    assert optax.tree.get(state, "count") == 3


def test_parameters_that_are_passed_replace_the_tracked_ones():
    tx, w = so.with_loss(SRKCD.build(), bowl, track_params=True), START["w"] + 3
    _, state = tx.update(jax.grad(bowl)(w), tx.init(START["w"]), w)
    assert_close(state.params, SRKCD.expected(bowl, w, 1))


def test_bad_arguments():
    with pytest.raises(TypeError, match="track_params"):
        so.with_loss(SRKCD.build(), bowl, track_params="yes")
    with pytest.raises(TypeError, match="transformation first"):
        so.with_loss(bowl, SRKCD.build())
    with pytest.raises(TypeError, match="not its result"):
        so.with_loss(SRKCD.build(), 1.0)
