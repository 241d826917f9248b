"""`scales=` and `project=` of srkcd_kronecker, and its arguments under `optax.tree.set`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import srkcd_optax as so
from tests import support
from tests.support import assert_close, history, train

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(12, 5)).astype(np.float32)
START = {"w": np.full(4, 0.5, np.float32), "k": np.float32(0.5)}


def squares(p, target):
    return jnp.sum((MATRIX @ jnp.append(p["w"], p["k"]) - target) ** 2)


def positive(p):
    return {**p, "k": jnp.maximum(p["k"], 0)}


def test_a_bounded_constant_ends_where_scipy_has_it_and_never_crosses():
    @jax.jit
    def run(target):
        tx = so.srkcd_kronecker(400, project=jax.jit(positive))
        return history(tx, lambda p: squares(p, target), START, 400)[0]

    for truth in (-1.0, 0.02, 2.0):
        target = MATRIX @ np.float32([1, -1, 0.5, 2, truth])
        best = optimize.lsq_linear(MATRIX, target, ([-np.inf] * 4 + [0], np.inf), "bvls").x
        points = run(target)
        assert points["k"].min() >= 0
        assert_close(np.append(points["w"][-1], points["k"][-1]), best, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"project": optax.projections.projection_non_negative}, r"\['w'\].*rotates.*max_side=0"),
        ({"project": optax.projections.projection_l2_ball, "max_side": 0}, "couple.*tuning_free"),
    ],
)
def test_other_projections_are_refused(options, message):
    tx = so.srkcd_kronecker(10, **options)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: support.step(tx, squares, START, tx.init(START), target=1.0))


def test_scales_are_factors_on_the_step_and_zero_freezes():
    @jax.jit
    def run(scales):
        tx = so.srkcd_kronecker(400, scales=scales, radius=0.003)
        return history(tx, lambda p: squares(p, 1.0), START, 400)[0]

    def first_move(scales):
        return jax.tree.map(lambda x, start: x[0] - start, run(scales), START)

    plain, scaled = first_move({"w": 1.0, "k": 1.0}), first_move({"w": 0.5, "k": 2.0})
    assert_close(scaled, {"w": 0.5 * plain["w"], "k": 2 * plain["k"]}, 1e-6)
    points = run({"w": 1.0, "k": 0.0})
    np.testing.assert_array_equal(points["k"], START["k"])
    best = np.linalg.lstsq(MATRIX[:, :4], 1 - START["k"] * MATRIX[:, 4])[0]
    assert_close(points["w"][-1], best, 1e-4)


def test_setting_an_argument_to_its_own_value_changes_nothing():
    tx = optax.inject_hyperparams(so.srkcd_kronecker)(100, radius=0.01)
    step = jax.jit(lambda p, state: support.step(tx, squares, p, state, target=1.0))
    for params, state in ((START, tx.init(START)), train(tx, lambda p: squares(p, 1.0), START, 5)):
        again = optax.tree.set(state, radius=jnp.float32(0.01))
        chex.assert_trees_all_equal(step(params, again), step(params, state))


def test_an_average_after_it_can_stand_in_for_its_own_momentum():
    @jax.jit
    def run(decay):
        tx = optax.chain(so.srkcd_kronecker(3000, momentum=0.0), optax.ema(decay))
        return train(tx, support.bowl, jnp.zeros(3), 3000)[0]

    for decay in (0.5, 0.9):
        assert_close(run(decay), np.ones(3), 1e-3)
