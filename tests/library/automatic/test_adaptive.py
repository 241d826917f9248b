import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import references
from tests.support import CURVATURES, assert_close, bowl, history, quadratic, train


def test_a_step_is_the_papers_step_at_the_chosen_stages():
    actual, state = train(so.srkcd_adaptive(20.0, damping=0.5), bowl, jnp.zeros(3), 1)
    assert (
        references.limit(int(state.stages) - 1, 0.5)
        < 1.2 * 80
        <= references.limit(int(state.stages), 0.5)
    )
    assert_close(actual, 1 - references.polynomial(-20 * CURVATURES, int(state.stages), 0.5))


def test_it_becomes_sgd_as_the_rate_decays():
    rate = optax.piecewise_constant_schedule(3.0, {2: 0.01})
    points, states = history(so.srkcd_adaptive(rate), bowl, jnp.zeros(3), 4)
    assert states.stages.tolist() == [4, 4, 1, 1]
    assert_close(points[3], points[2] - 0.03 * jax.grad(bowl)(points[2]), 1e-6)


def test_beyond_max_stages_the_step_is_shortened():
    final, state = train(so.srkcd_adaptive(1e6, max_stages=6), bowl, jnp.zeros(3), 40)
    assert state.stages == 6 and state.rejections == 0
    assert state.step_size == pytest.approx(references.limit(6, 1.0) / 1.2 / 4, rel=1e-3)
    assert_close(final, np.ones(3), 1e-4)


def test_a_supplied_bound_needs_no_second_derivative():
    def opaque(w):
        return jax.pure_callback(lambda w: CURVATURES * (np.asarray(w) - 1), w, w)

    tx, w = so.srkcd_adaptive(3.0, curvature_bound=4.0), jnp.zeros(3)
    grads = opaque(w)
    updates, state = tx.update(grads, tx.init(w), w, grad=grads, grad_fn=opaque)
    assert (state.stages, state.gradient_evaluations) == (4, 5)
    assert_close(updates, 1 - references.polynomial(-3 * CURVATURES, 4, 1.0))


def test_a_bound_that_is_too_low_causes_rejections_not_a_blow_up():
    points, states = history(so.srkcd_adaptive(30.0, curvature_bound=0.1), bowl, jnp.zeros(3), 200)
    assert states.rejections[0] == 1 and 0 < states.step_size[0] < 30
    assert np.all(np.diff(jax.vmap(bowl)(points)) <= 1e-9)
    assert_close(points[-1], np.ones(3), 1e-3)


def test_negative_curvature_is_followed_downhill():
    final, state = train(so.srkcd_adaptive(0.5), quadratic(np.array([-1.0, 2.0])), jnp.ones(2), 5)
    assert_close(final, np.array([1.5**5, 0.0]))
    assert state.rejections == 0
