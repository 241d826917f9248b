import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srkcd_optax as so
from tests import references
from tests.support import CURVATURES, Counted, assert_close, bowl, history, quadratic, step, train
from tests.versions import enable_x64


def wavy(w):
    return jnp.sum(jnp.cos(w) + w**4 / 10) + w[0] * w[1]


def one_step(tx, loss, params):
    return step(tx, loss, params, tx.init(params))[0]


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_one_stage_is_sgd_exactly(self):
        w, rate = np.array([0.3, -2.0, 1.1], np.float32), optax.linear_schedule(0.3, 0.1, 4)
        grads = np.asarray(jax.grad(wavy)(w))
        ours, sgd = so.srkcd(rate, 1, damping=0.7), optax.sgd(rate)
        update = self.variant(lambda g, state, w: ours.update(g, state, w, value_fn=wavy))
        state, sgd_state = ours.init(w), sgd.init(w)
        for _ in range(3):
            actual, state = update(grads, state, w)
            expected, sgd_state = self.variant(sgd.update)(grads, sgd_state)
            np.testing.assert_array_equal(actual, expected)

    @chex.variants(with_jit=True, without_jit=True)
    def test_equals_the_three_term_loop_on_a_nonlinear_loss(self):
        with enable_x64():
            w = jnp.array([0.3, -2.0, 1.1])
            actual = self.variant(lambda w: one_step(so.srkcd(3.0, 7, 0.5), wavy, w))(w)
            assert_close(actual, references.three_term_step(jax.grad(wavy), w, 3.0, 7, 0.5), 1e-12)


@pytest.mark.parametrize("damping", [0, 0.01, 2])
@pytest.mark.parametrize(
    ("dtype", "stages", "tolerance"),
    [*((np.float64, s, 1e-9) for s in (2, 5, 100)), (np.float32, 1000, 1e-3)],
)
def test_a_step_on_a_quadratic_is_the_polynomial(dtype, stages, damping, tolerance):
    shares = np.concatenate([np.geomspace(1e-7, 0.1, 7), np.linspace(0.2, 0.97, 7)])
    curvatures = (shares * references.limit(stages, damping)).astype(dtype)
    with enable_x64(dtype == np.float64):
        actual = one_step(so.srkcd(1.0, stages, damping), quadratic(curvatures), jnp.ones(14))
    assert actual.dtype == dtype
    expected = references.polynomial(-curvatures, stages, damping)
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0)


@jax.jit
def traced_factor(rate, stages, damping):
    return one_step(so.srkcd(rate, stages, damping), quadratic(1.0), jnp.ones(()))


@given(st.integers(1, 100), st.floats(0, 5), st.floats(0, 1))
def test_traced_settings_give_the_polynomial(stages, damping, share):
    rate = share * references.limit(stages, damping)
    with enable_x64():
        actual = float(traced_factor(rate, stages, damping))
    assert actual == pytest.approx(references.polynomial([-rate], stages, damping)[0], abs=1e-9)


@pytest.mark.parametrize("stages", [1, 2, 5, 20])
def test_stable_just_under_the_limit_and_unstable_just_over(stages):
    def final(share):
        tx = so.srkcd(share * references.limit(stages, 0.01), stages)
        return jnp.abs(train(tx, quadratic(1.0), jnp.ones(()), 1000)[0])

    under, over = jax.vmap(final)(jnp.array([0.999, 1.001]))
    assert under < 0.2 and not over < 5


def test_steps_far_below_the_parameters_rounding_error_are_accurate():
    tx, w = so.srkcd(1e-6, 50), jnp.float32(1e4)
    updates, _ = tx.update(jnp.float32(3), tx.init(w), w, value_fn=lambda w: 3 * w)
    assert updates == pytest.approx(-3e-6, rel=1e-5)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("stages", [1, 2, 6])
def test_with_grad_a_step_takes_one_gradient_fewer_than_its_stages(stages, traced):
    counted, w = Counted(bowl), jnp.zeros(3)

    def update(stages, grads):
        tx = so.srkcd(0.1, stages)
        return tx.update(grads, tx.init(w), w, grad=grads, grad_fn=counted.gradient)

    jax.jit(update, static_argnums=() if traced else 0)(stages, jax.grad(bowl)(w))
    assert counted.count == stages - 1


def test_injected_hyperparameters_change_without_recompiling():
    tx, traces = optax.inject_hyperparams(so.srkcd)(0.3), []

    @jax.jit
    def run(w, state):
        traces.append(1)
        return step(tx, bowl, w, state)

    w = jnp.zeros(3)
    state = tx.init(w)
    for rate, stages, damping in [(0.3, 5, 0.01), (2.0, 3, 0.0), (9.0, 12, 2.0)]:
        state.hyperparams.update(
            learning_rate=jnp.float32(rate), stages=jnp.int32(stages), damping=jnp.float32(damping)
        )
        actual, state = run(w, state)
        assert_close(actual, 1 - references.polynomial(-rate * CURVATURES, stages, damping))
    assert len(traces) == 1


def test_schedules_are_read_once_a_step_and_fractions_round_up():
    tx = so.srkcd(optax.linear_schedule(0.4, 0.1, 3), optax.linear_schedule(4, 0, 3))
    error = np.ones(3)
    for rate, stages in [(0.4, 4), (0.3, 3), (0.2, 2), (0.1, 1)]:
        error *= references.polynomial(-rate * CURVATURES, stages, 0.01)
    assert_close(train(tx, bowl, jnp.zeros(3), 4)[0], 1 - error)


@pytest.mark.parametrize("stages", [0, -3, np.nan])
def test_a_traced_stage_count_below_one_is_sgd(stages):
    assert traced_factor(0.25, stages, 0.01) == 0.75


@pytest.mark.parametrize(("rate", "damping"), [(-0.1, 0.0), (np.inf, 0.0), (0.1, -1e-4)])
def test_invalid_traced_settings_give_nan_not_a_plausible_step(rate, damping):
    assert np.isnan(traced_factor(rate, 3, damping))


@pytest.mark.parametrize("damping", [0.0, 0.01, 2.0])
def test_derivatives_through_a_step(x64, damping):
    def factor(rate, damping):
        return one_step(so.srkcd(rate, 4, damping), quadratic(1.0), jnp.ones(()))

    def precise(rate, damping):
        return references.precise_polynomial(-rate, 4, damping)

    expected = [float(mpmath.diff(precise, (3.0, damping), n)) for n in ((1, 0), (0, 1))]
    np.testing.assert_allclose(jax.grad(factor, (0, 1))(3.0, damping), expected, rtol=1e-8)


def test_the_program_does_not_grow_with_the_stages():
    def lines(stages):
        lowered = jax.jit(lambda w: one_step(so.srkcd(0.1, stages), wavy, w)).lower(jnp.ones(3))
        return len(lowered.as_text().splitlines())

    assert lines(5000) == lines(50) <= lines(5) + 5


def test_unrolling_changes_nothing():
    expected = references.three_term_step(jax.grad(wavy), jnp.ones(3), 0.5, 6)
    assert_close(one_step(so.srkcd(0.5, 6, unroll=2), wavy, jnp.ones(3)), expected)


def test_a_clipped_gradient_gives_a_clipped_step():
    tx = optax.chain(optax.clip_by_global_norm(0.01), so.srkcd(2.0, 5))
    assert jnp.linalg.norm(one_step(tx, bowl, jnp.zeros(3))) == pytest.approx(0.005, abs=5e-4)


def test_on_a_quadratic_the_step_is_linear_in_the_incoming_update():
    tx, w, incoming = so.srkcd(2.0, 5), jnp.zeros(3), jnp.array([0.5, -3.0, 2.0])
    gain = (1 - references.polynomial(-2 * CURVATURES, 5, 0.01)) / CURVATURES
    assert_close(tx.update(incoming, tx.init(w), w, value_fn=bowl)[0], -gain * incoming)


@pytest.mark.parametrize(
    ("before", "expected"),
    [(optax.add_decayed_weights(0.1), [0.5, 1 / 1.1, 4 / 4.1]), (optax.trace(0.9), [1.0] * 3)],
)
def test_weight_decay_and_momentum_at_a_rate_beyond_sgds_limit(before, expected):
    tx = optax.chain(before, so.srkcd(2.0, 5))
    assert_close(history(tx, bowl, jnp.zeros(3), 400)[0][-1], np.array(expected))


def test_a_leaf_whose_first_gradient_is_zero_still_moves():
    def loss(w):
        return (w[0] * w[1] - 1) ** 2

    w = [jnp.ones(()), jnp.zeros(())]
    expected = references.three_term_step(jax.grad(loss), w, 0.5, 4)
    assert expected[0] > 1.05
    assert_close(one_step(so.srkcd(0.5, 4), loss, w), expected)


def test_low_precision_error_at_twenty_stages():
    """The figures of docs/optax.md. Run with -s to see them."""
    curvatures = np.linspace(0.001, 0.9, 500, dtype=np.float32) * references.limit(20, 0.01)
    expected = references.polynomial(-curvatures, 20, 0.01)
    for dtype in (jnp.float32, jnp.float16, jnp.bfloat16):
        loss = lambda w: quadratic(curvatures)(w.astype(jnp.float32))  # noqa: E731
        actual = one_step(so.srkcd(1.0, 20), loss, jnp.ones(500, dtype))
        error = np.abs(np.asarray(actual, np.float64) - expected)
        print(f"{dtype.__name__}: median error {np.median(error):.1e}, worst {error.max():.1e}")
        eps = float(jnp.finfo(dtype).eps)
        assert np.median(error) < 20 * eps and error.max() < 20**2 * eps
