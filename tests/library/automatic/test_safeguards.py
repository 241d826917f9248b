"""What the optimizers that check their own steps all promise."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from tests.support import Counted, assert_close, bowl, history, train

pytestmark = pytest.mark.parametrize(
    "tx",
    [so.srkcd_adaptive(10.0), so.srkcd_tuning_free(), so.srkcd_kronecker(150)],
    ids=["adaptive", "tuning_free", "kronecker"],
)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_batch_of_nans_is_rejected_and_forgotten(tx, noise):
    @jax.jit
    def run(shifts):
        return history(tx, lambda w, shift: bowl(w - shift), jnp.zeros(3), shift=shifts)

    for bad in (0, 3, 35):
        shifts = noise * np.random.default_rng(0).normal(size=(150, 3)).astype(np.float32)
        shifts[bad] = np.nan
        points, states = run(shifts)
        chex.assert_tree_all_finite(states)
        np.testing.assert_array_equal(points[bad], points[bad - 1] if bad else 0)
        assert np.diff(states.rejections, prepend=0)[bad] == 1
        assert_close(points[-1], np.ones(3), 1e-4 + 10 * noise)


def test_a_step_into_a_region_without_a_loss_is_rejected(tx):
    # The gradient is finite for w < 0; only the value shows that it is out of bounds.
    points, states = history(tx, lambda w: jnp.sum(50 * w - jnp.log(w)), jnp.array([0.9]), 80)
    # Momentum can carry srkcd_kronecker out, and the next update then comes back.
    outside = ~(points[:, 0] > 0)
    assert not np.any(
        outside[1:] & outside[:-1] if isinstance(states, so.KroneckerState) else outside
    )
    assert states.rejections[-1] > 0
    assert_close(points[-1], np.array([0.02]))


def test_a_zero_gradient_leaves_everything_as_it_is(tx):
    for loss in (bowl, lambda w: 0 * jnp.sum(w)):
        final, state = train(tx, loss, jnp.ones(3), 30)
        np.testing.assert_array_equal(final, 1)
        chex.assert_tree_all_finite(state)
        assert state.rejections == 0


@pytest.mark.parametrize("has_value", [True, False])
def test_zero_curvature_far_from_the_minimum(tx, has_value):
    def huber(w):
        return jnp.sum(jnp.where(jnp.abs(w) < 1, w**2 / 2, jnp.abs(w) - 0.5))

    def step(carry, _):
        function = {"value_fn": huber} if has_value else {"grad_fn": jax.grad(huber)}
        w, state = carry
        updates, state = tx.update(jax.grad(huber)(w), state, w, **function)
        return (w + updates, state), None

    run = jax.jit(lambda w: jax.lax.scan(step, (w, tx.init(w)), length=200)[0][0])
    for start in ([300.0, -40.0], [-7.0, 1000.0], [25.0, 25.0]):
        assert_close(run(jnp.array(start)), np.zeros(2), 1e-4)


def test_it_leaves_a_maximum_for_a_minimum(tx):
    final, _ = train(tx, lambda w: jnp.sum((w**2 - 1) ** 2), jnp.array([1e-3, -1e-2]), 100)
    assert_close(jnp.abs(final), np.ones(2), 1e-4)


@pytest.mark.parametrize("pass_grad", [True, False])
def test_the_counter_matches_the_real_calls(tx, pass_grad):
    counted = Counted(lambda w: jnp.sum((w**2 - 1) ** 2))

    @jax.jit
    def step(w, state, shift):
        def grad_fn(w):
            return counted.gradient(w) + shift

        grads = grad_fn(w)
        updates, state = tx.update(
            grads, state, w, grad_fn=grad_fn, grad=grads if pass_grad else None
        )
        return w + updates, state

    w = jnp.array([0.1, 3.0])
    state = tx.init(w)
    for shift in [0.0] * 12 + [np.nan] + list(np.random.default_rng(0).normal(size=45)):
        w, state = step(w, state, np.float32(shift))
        assert state.gradient_evaluations == counted.count
    assert state.rejections > 0
