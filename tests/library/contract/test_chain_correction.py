"""Transformations that the sum g(w_j) + u - g(w_0) alone would get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support
from tests.library.contract.kinds import RATE, RUNGE_KUTTA, SRKCD, STAGES, STAGEWISE, every_kind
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
