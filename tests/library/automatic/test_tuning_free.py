import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests.support import assert_close, bowl, history, quadratic, train

RNG = np.random.default_rng(0)
FEATURES = (RNG.normal(size=(2000, 10)) * np.logspace(0, -1, 10)).astype(np.float32)
TARGETS = (FEATURES @ RNG.normal(size=10) + 0.3 * RNG.normal(size=2000)).astype(np.float32)


def batch_indices(size, batch_size, steps, seed):
    rng = np.random.default_rng(seed)
    epochs = [rng.permutation(size) for _ in range(-(-steps * batch_size // size))]
    return np.concatenate(epochs).reshape(-1, batch_size)[:steps]


def squares(w, rows):
    return jnp.mean((jnp.asarray(FEATURES)[rows] @ w - jnp.asarray(TARGETS)[rows]) ** 2)


def test_a_condition_number_of_a_million():
    axes, _ = np.linalg.qr(np.random.default_rng(1).normal(size=(30, 30)))
    stiff = quadratic(np.logspace(-6, 0, 30))
    final, state = train(
        so.srkcd_tuning_free(), lambda w: stiff(axes @ (w - 1)), jnp.zeros(30), 600
    )
    assert_close(final, np.ones(30), 1e-2)
    assert state.stages == 10


def test_without_noise_two_steps_solve_a_plane_as_conjugate_gradients_do(x64):
    tx = so.srkcd_tuning_free(precondition=False, max_stages=1)
    final, _ = train(tx, quadratic(np.array([1.0, 2.0])), jnp.array([0.2, 0.1]), 2)
    assert_close(final, np.zeros(2), 1e-12)


@pytest.mark.parametrize("batch_size", [2000, 8])
def test_scaling_the_loss_does_not_change_the_steps(x64, batch_size):
    rows = batch_indices(2000, batch_size, 8 if batch_size == 2000 else 100, seed=0)

    @jax.jit
    def run(scale):
        tx = so.srkcd_tuning_free()
        return history(tx, lambda w, rows: scale * squares(w, rows), jnp.zeros(10), rows=rows)[0]

    for scale in (1e-4, 1e4):
        assert_close(run(scale), run(1.0), 1e-6)


def test_noise_shortens_the_steps_and_its_end_lengthens_them():
    def loss(w, shift):
        return bowl(w - shift)

    shifts = np.random.default_rng(0).normal(size=(400, 3)).astype(np.float32)
    shifts[100:] = 0
    points, states = history(so.srkcd_tuning_free(), loss, jnp.zeros(3), shift=shifts)
    assert np.all(states.stages[10:100] == 1) and states.stages[100:].max() == 10
    assert_close(points[-1], np.ones(3))


def test_noisy_least_squares_ends_near_the_exact_fit():
    rows, everything = batch_indices(2000, 8, 3000, seed=0), np.arange(2000)
    final, state = train(so.srkcd_tuning_free(), squares, jnp.zeros(10), rows=rows, pass_grad=True)
    best = np.linalg.lstsq(FEATURES, TARGETS)[0]
    assert squares(final, everything) < 1.2 * squares(best, everything)
    assert state.gradient_evaluations < 1.2 * 3000


def test_weight_decay_far_above_the_curvature():
    tx = optax.chain(optax.add_decayed_weights(10.0), so.srkcd_tuning_free())
    assert_close(train(tx, bowl, jnp.zeros(3), 100)[0], np.array([0.1 / 10.1, 1 / 11, 4 / 14]))


@pytest.mark.parametrize("switch", ["precondition", "momentum", "detect_noise"])
def test_it_converges_without_each_ingredient(switch):
    assert_close(
        train(so.srkcd_tuning_free(**{switch: False}), bowl, jnp.zeros(3), 60)[0], np.ones(3)
    )


@pytest.mark.parametrize("given", ["value_fn", "grad_fn"])
def test_the_first_steps_do_not_cross_a_pole(x64, given):
    x, truth = np.linspace(0.5, 6, 40), np.array([0.19, 0.0061, 0.0105])

    def decay(b):
        return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)

    def loss(b):
        return jnp.sum((decay(b) - decay(truth)) ** 2)

    def step(carry, _):
        function = {given: loss if given == "value_fn" else jax.grad(loss)}
        updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0], **function)
        return (carry[0] + updates, state), None

    def fit(start):
        return jax.lax.scan(step, (start, tx.init(start)), length=200)[0][0]

    tx = so.srkcd_tuning_free()
    starts = np.linspace([0.1, 0.01, 0.02], [0.15, 0.008, 0.01], 200)
    np.testing.assert_allclose(jax.vmap(fit)(starts) / truth, 1, rtol=1e-4)


def test_a_loss_whose_value_rises_as_its_gradient_falls():
    """Weights without a gradient do that, as in a causal PINN."""

    def loss(w):
        return bowl(w) + jax.lax.stop_gradient(jnp.exp(5 * jnp.sum(w)))

    assert_close(train(so.srkcd_tuning_free(), loss, jnp.zeros(3), 200)[0], np.ones(3), 1e-4)
