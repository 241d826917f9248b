import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import references, support
from tests.library.contract.kinds import (
    KRONECKER,
    STAGES,
    STAGEWISE,
    every_kind,
    every_kind_briefly,
    whole_step_kinds,
    whole_step_kinds_briefly,
)
from tests.support import CURVATURES, assert_close, bowl

START = np.zeros(3, np.float32)
PAIR = {"body": np.array([0.5, -1.0], np.float32), "head": np.array([2.0, 0.3], np.float32)}


def coupled(p):
    return jnp.sum((p["head"] - p["body"]) ** 2) / 2 + jnp.sum((p["body"] - 1) ** 2) / 2


@every_kind_briefly
def test_weight_decay_before_it_reaches_the_ridge_solution(kind):
    tx = optax.named_chain(("decay", optax.add_decayed_weights(0.1)), ("step", kind.build()))
    assert_close(kind.train(bowl, START, 300, tx), CURVATURES / (CURVATURES + 0.1), 1e-4)


@whole_step_kinds_briefly
@pytest.mark.parametrize(
    "before", [optax.trace(0.9), optax.clip_by_global_norm(0.1)], ids=["trace", "clip"]
)
def test_momentum_or_clipping_before_it_reaches_the_minimum(kind, before):
    tx = optax.chain(before, kind.build())
    assert_close(kind.train(bowl, START, 600, tx, pass_grad=True), np.ones(3), 1e-4)


@every_kind_briefly
def test_inject_hyperparams_needs_no_static_arguments(kind):
    tx = optax.inject_hyperparams(kind.factory)(**kind.arguments)
    assert_close(kind.train(bowl, START, 2, tx), kind.expected(bowl, START, 2), 1e-4)


@whole_step_kinds_briefly
def test_accumulation_starts_from_the_mean_and_bends_with_the_last_batch(kind):
    def loss(w, scale):
        return scale * bowl(w)

    def surrogate(w):  # the last batch, tilted to have the mean gradient at the start
        return loss(w, 1.5) + (1.0 - 1.5) * jax.grad(bowl)(START) @ w

    tx = optax.MultiSteps(kind.build(), 2)
    points, _ = support.history(tx, loss, START, scale=jnp.array([0.5, 1.5]), pass_grad=True)
    np.testing.assert_array_equal(points[0], START)
    assert_close(points[1], kind.expected(surrogate, START, 1), 1e-4)


def test_accumulating_each_stage_is_the_large_batch_method():
    tx, scales = optax.MultiSteps(STAGEWISE.build(), 2), jnp.array([0.5, 1.5] * STAGES)
    final, _ = support.train(tx, lambda w, scale: scale * bowl(w), START, scale=scales)
    assert_close(final, STAGEWISE.expected(bowl, START, 1))


@every_kind_briefly
def test_apply_if_finite_skips_a_bad_batch(kind):
    scales = jnp.array([np.nan] + [1.0] * kind.updates_per_step)
    tx = optax.apply_if_finite(kind.build(), 5)
    final, state = support.train(tx, lambda w, scale: scale * bowl(w), START, scale=scales)
    assert state.total_notfinite == 1
    assert_close(final, kind.expected(bowl, START, 1), 1e-4)


def test_a_blow_up_inside_the_stages_is_caught_only_after_them():
    wild, guard = so.srkcd(1e9, 20), optax.apply_if_finite(optax.identity(), 5)
    assert not np.isfinite(support.train(optax.apply_if_finite(wild, 5), bowl, START, 1)[0]).all()
    np.testing.assert_array_equal(support.train(optax.chain(wild, guard), bowl, START, 1)[0], START)


@whole_step_kinds_briefly
def test_reduce_on_plateau_and_ema_act_on_the_whole_step(kind):
    plateau = optax.contrib.reduce_on_plateau(factor=0.25, patience=1)
    tx = optax.chain(kind.build(), plateau, optax.ema(0.5, debias=False))
    state = optax.tree.set(tx.init(START), best_value=jnp.float32(0))
    updates, _ = tx.update(jax.grad(bowl)(START), state, START, value_fn=bowl, value=bowl(START))
    assert_close(updates, 0.25 * 0.5 * kind.expected(bowl, START, 1))


@whole_step_kinds
def test_lookahead_cannot_pass_the_loss_and_the_error_says_so(kind):
    tx, params = optax.lookahead(kind.build(), 2, 0.5), optax.LookaheadParams.init_synced(START)
    with pytest.raises(ValueError, match=r"optax\.lookahead, use srkcd_stagewise"):
        tx.update(START, tx.init(params), params)


def test_lookahead_round_whole_stagewise_steps():
    tx = optax.lookahead(STAGEWISE.build(), 2 * STAGES, 0.5)
    params = optax.LookaheadParams.init_synced(START)
    state = tx.init(params)
    for _ in range(2 * STAGES):
        updates, state = tx.update(jax.grad(bowl)(params.fast), state, params)
        params = optax.apply_updates(params, updates)
    assert_close(params.slow, 0.5 * STAGEWISE.expected(bowl, START, 2))


@every_kind
def test_map_params_and_get_find_the_fields(kind):
    tx = optax.chain(optax.clip(1.0), kind.build())
    state = tx.init(PAIR)
    marked = optax.tree.map_params(tx, lambda x: x + 7, state)
    for before, after in zip(jax.tree.leaves(state), jax.tree.leaves(marked), strict=True):
        np.testing.assert_array_equal(after, before + 7 * (before.shape == (2,)))
    assert optax.tree.get(state, "count") == 0


@every_kind_briefly
@pytest.mark.parametrize("way", ["freeze", "selective_transform", "masked"])
def test_frozen_layers_stay_put_in_every_stage(kind, way):
    frozen = {"body": True, "head": False}
    tx = {
        "freeze": optax.chain(optax.transforms.freeze(frozen), kind.build()),
        "selective_transform": optax.transforms.selective_transform(
            kind.build(), freeze_mask=frozen
        ),
        "masked": optax.chain(
            optax.masked(kind.build(), {"body": False, "head": True}),
            optax.transforms.freeze(frozen),
        ),
    }[way]
    steps = 2 if kind.textbook_step else 150 if kind is KRONECKER else 30
    final = kind.train(coupled, PAIR, steps, tx, pass_grad=True)
    np.testing.assert_array_equal(final["body"], PAIR["body"])
    head = kind.expected(lambda head: coupled({**PAIR, "head": head}), PAIR["head"], steps)
    assert_close(final["head"], head, 1e-4)


@whole_step_kinds_briefly
def test_partition_with_adam(kind):
    tx = optax.partition(
        {"adam": optax.adam(0.1), "ours": kind.build()}, {"body": "adam", "head": "ours"}
    )
    grads = jax.grad(coupled)(PAIR)
    expected = {
        "body": PAIR["body"] - 0.1 * np.sign(grads["body"]),
        "head": kind.expected(lambda head: coupled({**PAIR, "head": head}), PAIR["head"], 1),
    }
    assert_close(kind.train(coupled, PAIR, 1, tx), expected, 1e-4)
    with pytest.raises(ValueError, match="full_params=params"):
        tx.update(grads, tx.init(PAIR), PAIR, value_fn=coupled)


def test_a_sweep_over_rate_damping_and_seed_compiles_once():
    traces = []

    def run(rate, damping, seed):
        traces.append(1)
        start = jax.random.normal(jax.random.key(seed), (3,))
        return start, support.train(so.srkcd(rate, 4, damping), bowl, start, 2)[0]

    rates, dampings = np.array([0.1, 2.0, 3.0]), np.array([0.0, 0.01, 2.0])
    starts, finals = jax.jit(jax.vmap(run))(rates, dampings, np.arange(3))
    for rate, damping, start, final in zip(rates, dampings, starts, finals, strict=True):
        factor = references.polynomial(-rate * CURVATURES, 4, damping)
        assert_close(final, 1 + factor**2 * (start - 1))
    assert len(traces) == 1


@every_kind_briefly
def test_vmap_over_starting_points(kind):
    starts = np.array([[0, 0, 0], [5, -1, 2]], np.float32)
    finals = jax.vmap(lambda start: kind.train(bowl, start, 2))(starts)
    chex.assert_shape(finals, (2, 3))
    assert_close(finals[1], kind.expected(bowl, starts[1], 2), 1e-4)
