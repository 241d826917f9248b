"""Transformations that the sum g(w_j) + u - g(w_0) alone would get wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from tests import support
from tests.library.contract.kinds import (
    RATE,
    RUNGE_KUTTA,
    SRKCD,
    STAGES,
    STAGEWISE,
    every_kind,
    whole_step_kinds,
)
from tests.support import assert_close, bowl


@every_kind
def test_entries_that_are_masked_or_cleared_of_nan_stay_put(kind):
    def loss(w):  # at the start, w[2] has a gradient of 0, and w[3] of NaN
        return (w[0] + w[1] - 1) ** 2 / 2 + w[0] * w[2] + jnp.sqrt(w[3] ** 2)

    keep = jnp.array([1.0, 0, 0, 1])
    tx = optax.chain(optax.zero_nans(), optax.stateless(lambda g, _: g * keep), kind.build())
    points, _ = support.history(tx, loss, jnp.zeros(4), 300)
    assert np.all(points[:, 1:] == 0) and points[-1, 0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("kind", [SRKCD, RUNGE_KUTTA], ids=str)
def test_a_clipped_gradient_is_not_rounded_away(kind):
    tx = optax.chain(optax.clip_by_global_norm(1.0), kind.build())
    end = jax.jit(lambda slope: kind.train(lambda w: slope * w.sum(), jnp.zeros(1), 1, tx))
    assert_close([end(slope)[0] for slope in (1e2, 1e8, 1e15)], [-RATE] * 3)


@whole_step_kinds
@pytest.mark.parametrize("before", [optax.identity(), optax.clip(0.5)], ids=["alone", "clipped"])
def test_a_frozen_leaf_without_a_gradient_stays_put(kind, before):
    def loss(w):  # behind a layer that starts at zero
        return (w[0] * w[1] - 1) ** 2

    tx = optax.chain(before, optax.transforms.freeze([True, False]), kind.build())
    points, _ = support.history(tx, loss, [jnp.ones(()), jnp.zeros(())], 300, pass_grad=True)
    assert np.all(points[0] == 1) and points[1][-1] == pytest.approx(1, abs=1e-4)


def test_but_with_nothing_before_it_such_a_leaf_takes_the_papers_step():
    def loss(w):
        return (w[0] * w[1] - 1) ** 2

    tx, w = SRKCD.build(), [jnp.ones(()), jnp.zeros(())]
    grads, update = jax.grad(loss)(w), functools.partial(tx.update, value_fn=loss)
    for call in (update, jax.jit(update)):
        updates, _ = call(grads, tx.init(w), w, grad=grads)
        assert_close(optax.apply_updates(w, updates), SRKCD.expected(loss, w, 1))


@pytest.mark.parametrize("kind", [SRKCD, RUNGE_KUTTA], ids=str)
def test_weight_decay_is_the_papers_step_on_the_penalised_loss(kind):
    tx, w = optax.chain(optax.add_decayed_weights(0.7), kind.build()), jnp.array([2.0, -1.0, 0.5])
    expected = kind.expected(lambda w: bowl(w) + 0.35 * w @ w, w, 2)
    assert_close(kind.train(bowl, w, 2, tx), expected)


def test_weight_decay_is_stable_where_the_polynomial_nearly_touches_minus_one():
    """Held fixed through the stages, it would take that direction beyond -1."""
    curvatures = np.linspace(0.1, 45, 200, dtype=np.float32)
    tx = optax.chain(optax.add_decayed_weights(0.2), so.srkcd(1.0, 5))
    found, _ = support.train(
        tx, lambda w: jnp.sum(curvatures * (w - 1) ** 2) / 2, jnp.ones(200), 1500
    )
    assert_close(found, curvatures / (curvatures + 0.2), 1e-3)


def test_after_clipping_a_stage_beyond_a_kink_is_clipped_too():
    """The slope falls from 8 to 0 within the first stage. A shift by 1 - 8 would lead uphill."""
    tx = optax.chain(optax.clip(1.0), so.runge_kutta(1.0, so.tableaus.heun()))
    assert support.train(tx, lambda w: 8 * jax.nn.relu(w), 0.5, 1)[0] == 0


@pytest.mark.parametrize("devices", [1, 8])
def test_a_matrix_in_a_chain_steps_as_its_entries_do(devices, monkeypatch):
    """On one device, a matrix's sums are taken in another way. The first bound clips nothing."""
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    rng = np.random.default_rng(0)
    x, w = np.float32(rng.normal(size=(2, 9, 6)))

    def run(w, bound):
        def loss(w):
            return jnp.sum(jax.nn.relu(x @ w.reshape(6, 9)) ** 2) / 50

        before = optax.add_decayed_weights(0.3), optax.clip(bound)
        return support.train(optax.chain(*before, so.srkcd(3.0, 3)), loss, w, 2)[0].ravel()

    sweep, bounds = jax.jit(jax.vmap(run, (None, 0))), jnp.array([100.0, 0.5, 0.05])
    assert_close(sweep(w.reshape(6, 9), bounds), sweep(w.ravel(), bounds))


@pytest.mark.parametrize("way", ["forward", "reverse", "complex", "shard_map"])
def test_sums_on_one_device_go_through_every_transformation(way, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    x, w = np.float32(np.random.default_rng(0).normal(size=(2, 9, 6)))
    axis = "data" if way == "shard_map" else None

    def run(w, x, rate=1.0):
        def loss(w):
            return jnp.mean(jnp.abs(x @ w.reshape(6, 9)) ** 3) / 10

        before = optax.add_decayed_weights(0.3), optax.clip_by_global_norm(1.0)
        tx = optax.chain(*before, so.srkcd(rate, 3, axis_name=axis))
        return support.train(tx, loss, w, 2)[0].ravel()

    mesh = Mesh(jax.devices()[:1], ("data",))
    transformed = {
        "forward": lambda w: jax.jacfwd(run, 2)(w, x, 1.0),
        "reverse": lambda w: jax.grad(lambda w: run(w, x).sum())(w).ravel(),
        "complex": lambda w: run(w * (1 + 1j), x),
        "shard_map": lambda w: jax.shard_map(
            run, mesh=mesh, in_specs=(P(), P("data")), out_specs=P()
        )(w, x),
    }[way]
    assert_close(jax.jit(transformed)(w.reshape(6, 9)), jax.jit(transformed)(w.ravel()))


def test_with_nothing_before_it_the_program_has_no_correction():
    def lines(dtype, **extra):
        tx, w = SRKCD.build(), jnp.zeros(3, dtype)
        program = jax.make_jaxpr(lambda w: support.step(tx, bowl, w, tx.init(w), **extra))(w)
        return str(program).count("optimization_barrier") + str(program).count("reduce_max")

    assert (
        lines("float32", pass_grad=True)
        == lines("bfloat16", pass_grad=True)
        == 0
        < lines("float32")
    )


def test_a_gradient_that_nothing_changed_keeps_its_small_values():
    def loss(w):  # the slope is 1e8 at the start, and 1 in every later stage
        return jnp.where(w == 0, 1e8, 1.0) * w

    tx = so.runge_kutta(1.0, so.tableaus.midpoint())
    assert support.train(tx, loss, 0.0, 1)[0] == -1


def test_a_guard_inside_multi_steps_stops_the_nan_of_a_discarded_step():
    def run(inner):
        tx, w = optax.MultiSteps(inner, 2), jnp.ones(1)
        state = tx.init(w)
        for curvature in (15000.0, 1000.0):  # the limit is 3179
            w, state = support.step(tx, support.quadratic(curvature), w, state)
        return w[0]

    tx, guard = so.srkcd(1.0, 40), optax.apply_if_finite(optax.identity(), 8)
    assert np.isnan(run(tx))
    expected = 1 + 8000 / 1000 * (so.stability.polynomial(-1000.0, 40) - 1)
    assert run(optax.chain(tx, guard)) == pytest.approx(expected, abs=1e-2)


def test_following_the_stage_keeps_a_skipped_stagewise_update_in_step():
    tx, w = optax.apply_if_finite(STAGEWISE.build(), 10), jnp.zeros(3)
    state, batches, update = tx.init(w), iter([1.0, 3.0]), jax.jit(tx.update)
    for index in range(2 * STAGES + 1):
        if optax.tree.get(state, "stage") == 0:
            batch = next(batches)
        updates, state = update(batch * jax.grad(bowl)(w) * (np.nan if index == 1 else 1), state)
        w += updates
    halfway = STAGEWISE.expected(bowl, jnp.zeros(3), 1)
    assert_close(w, STAGEWISE.expected(lambda w: 3 * bowl(w), halfway, 1))


def test_a_guard_after_stagewise_skips_the_rest_of_the_step_and_stays_in_step():
    tx = optax.chain(STAGEWISE.build(), optax.apply_if_finite(optax.identity(), 10))
    scales = np.float32([1, np.nan, 1, 3, 3, 3])
    points, _ = support.history(tx, lambda w, scale: scale * bowl(w), jnp.zeros(3), scale=scales)
    assert_close(points[-1], STAGEWISE.expected(lambda w: 3 * bowl(w), points[0], 1))
