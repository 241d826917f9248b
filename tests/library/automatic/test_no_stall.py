"""Ordinary situations in which an optimizer could stop for good, without a word."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import srkcd_optax as so
from tests import support
from tests.library.automatic.each import each, kronecker, looking_ahead
from tests.support import assert_close, bowl, history, train

LARGEST = np.iinfo(np.int32).max


def barrier(w):
    """NaN below 0, in its value alone. Its minimum is at 0.02."""
    return jnp.sum(50 * w - jnp.log(w))


def root_barrier(w):
    """NaN below 0, in its gradient too. Its minimum is at 0.04."""
    return jnp.sum(5 * w - 2 * jnp.sqrt(w))


@each
def test_the_scale_of_the_loss_does_not_matter(build):
    @jax.jit
    def run(scale, shifts):
        tx = build(2.0 / scale)
        return train(tx, lambda w, shift: scale * bowl(w - shift), jnp.zeros(3), shift=shifts)

    noise = np.random.default_rng(0).normal(size=(300, 3)).astype(np.float32)
    for scale in (1e-24, 1.0, 1e18, 1e30):
        for size, tolerance in ((0, 1e-5), (0.01, 0.05)):
            final, state = run(scale, size * noise)
            assert_close(final, np.ones(3), tolerance)
            chex.assert_tree_all_finite(state)


@each
def test_a_gradient_whose_square_overflows(build):
    t = jnp.linspace(0, 10, 20)

    def loss(w):
        return jnp.mean((w[0] * jnp.exp(w[1] * t) - 2 * jnp.exp(0.3 * t)) ** 2)

    start = jnp.array([1.0, 2.5])
    assert jnp.isinf(jnp.sum(jax.grad(loss)(start) ** 2))
    assert_close(train(build(1.0, 3000), loss, start, 3000)[0], np.array([2.0, 0.3]), 1e-3)


def test_a_noisy_fit_beside_a_region_without_a_loss():
    def loss(w, noise):
        return jnp.mean((w[0] + w[1] * noise - 3) ** 2) / (2 * 0.1**2) - jnp.log(w[1])

    @jax.jit
    def run(seed):
        noise = jax.random.normal(jax.random.key(seed), (3000, 4))
        start = jnp.array([0.0, 1.0])
        return train(so.srkcd_tuning_free(), loss, start, noise=noise, pass_grad=True)[0]

    for seed in range(8):
        np.testing.assert_allclose(run(seed), [3.0, 0.1], atol=0.04)


@each
@pytest.mark.parametrize(
    ("loss", "best", "pass_grad"),
    [(barrier, 0.02, True), (barrier, 0.02, False), (root_barrier, 0.04, True)],
)
def test_it_steps_back_from_a_point_without_a_loss(build, loss, best, pass_grad):
    tx, start = build(0.01), jnp.array([0.9])
    step = jax.jit(lambda w, state: support.step(tx, loss, w, state, pass_grad=pass_grad))
    reached, state = step(start, tx.init(start))
    # As if a transformation after the optimizer had lengthened the update.
    outside = jnp.array([-0.01])
    assert 0 < reached < start
    w, state = step(outside, state)
    assert w > 0 and state.step_size == 0 and state.rejections >= 1
    for _ in range(80):
        w, state = step(w, state)
    assert_close(w, np.array([best]))


@looking_ahead
def test_a_rejected_step_is_retried_within_the_update(build):
    points, states = history(build(10.0), barrier, jnp.array([0.9]), 6)
    assert states.rejections[-1] > 0 and np.all(states.step_size > 0)
    assert np.all(np.diff(points[:, 0], prepend=0.9) != 0) and np.all(points > 0)


@each
def test_a_minimum_in_a_narrow_dip(build):
    """Stages can lead back to their start here, and the dip can pass for rounding error."""

    def loss(w):
        return jnp.sum(jnp.sqrt(1e-4 + (w - 1) ** 2))

    run = jax.jit(lambda w: train(build(1.0, 700), loss, w, 700)[0])
    for start in np.random.default_rng(0).uniform(-30, 30, (30, 2)):
        assert_close(run(jnp.array(start)), np.ones(2), 1e-4)


@each
def test_optimistix_stops_at_the_maximum_of_a_likelihood(build):
    data = 3 + 0.05 * np.random.default_rng(0).normal(size=200).astype(np.float32)

    def loss(w, _):
        return jnp.mean((data - w[0]) ** 2) / (2 * w[1] ** 2) + jnp.log(w[1])

    solver = optimistix.OptaxMinimiser(build(1.0), rtol=1e-6, atol=1e-6)
    found = optimistix.minimise(loss, solver, jnp.array([0.0, 1.0]), max_steps=20000)
    np.testing.assert_allclose(found.value, [data.mean(), data.std()], rtol=1e-3)


@each
@pytest.mark.parametrize(
    ("loss", "start"),
    [(root_barrier, -1.0), (lambda w: jnp.sum(jnp.where(w < 1, jnp.nan, w)), 1.0)],
    ids=["never had a loss", "against a wall"],
)
def test_the_state_shows_when_it_cannot_move(build, loss, start):
    points, states = history(build(1.0), loss, jnp.array([start]), 300)
    np.testing.assert_array_equal(points, start)
    np.testing.assert_array_equal(states.step_size, 0)
    assert states.rejections[0] == 1 and states.rejections[-1] > 3
    assert np.diff(states.gradient_evaluations).max() < 40


@each
def test_counters_saturate(build):
    tx, w = build(1.0), jnp.zeros(3)
    fresh = tx.init(w)
    names = {"count", "gradient_evaluations", "rejections", "noisy_steps"} & set(fresh._fields)
    state = fresh._replace(**dict.fromkeys(names, jnp.int32(LARGEST - 1)))
    step = jax.jit(lambda w, s, shift: support.step(tx, lambda w: bowl(w - shift), w, s))
    for shift in [np.nan, np.nan, 0.3, -0.3, 0.3, -0.3] + [0.0] * 200:
        w, state = step(w, state, shift)
    assert {name: optax.tree.get(state, name) for name in names} == dict.fromkeys(names, LARGEST)
    if build is kronecker:  # far beyond its horizon
        assert bowl(w) < bowl(0 * w)
    else:
        assert_close(w, np.ones(3), 1e-3)


@each
@pytest.mark.slow
def test_the_derivative_of_the_result_is_that_of_the_minimum(build):
    def solve(t, start):
        return history(build(2.0), lambda w: bowl(w - jnp.array([t, t**2, 0])), start, 1000)[0]

    derivatives = jax.jit(jax.jacfwd(solve))
    found = derivatives(2.0, jnp.zeros(3))
    chex.assert_tree_all_finite(found)
    assert_close(found[200::100], np.tile([1.0, 4.0, 0.0], (8, 1)), 1e-2)
    chex.assert_tree_all_finite(derivatives(0.0, jnp.ones(3)))  # from the minimum itself
