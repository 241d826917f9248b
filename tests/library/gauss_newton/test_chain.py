"""What comes before `srkcd_gauss_newton` in a chain, against closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support
from tests.library.gauss_newton import fits
from tests.library.gauss_newton.fits import DATA, LOSS, START
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINEAR = so.least_squares(lambda w, example: example[0] @ w - example[1])


def problem(rows):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, 12)) * np.geomspace(1, 1e-2, 12)
    return np.float32(matrix), np.float32(rng.normal(size=rows))


def ridge(matrix, target, decay):
    rows = len(matrix) / 2
    return np.linalg.solve(np.float64(matrix).T @ matrix + rows * np.diag(decay), matrix.T @ target)


@pytest.mark.parametrize("pass_grad", [True, False])
@pytest.mark.parametrize("rows", [5, 40], ids=["wide", "tall"])
def test_weight_decay_reaches_the_ridge_solution(rows, pass_grad):
    """The first leaf may have another decay than the second, and the norm may be clipped."""

    def loss(leaves):
        return LINEAR(jnp.hstack(leaves), batch)

    @jax.jit
    def run(decays, clip):
        decay = optax.stateless(lambda g, w: jax.tree.map(lambda g, w, d: g + d * w, g, w, decays))
        tx = optax.chain(decay, optax.clip_by_global_norm(clip), so.srkcd_gauss_newton(60))
        return support.train(tx, loss, [jnp.ones(2), jnp.ones(10)], 60, pass_grad=pass_grad)[0]

    batch = problem(rows)
    for decays in ([1e-4, 1e-4], [1e-2, 1e-2], [30.0, 30.0], [0.0, 0.1], [1.0, 0.01]):
        best = ridge(*batch, np.repeat(decays, [2, 10]))
        for clip in (np.inf, 0.01):
            error = np.linalg.norm(np.hstack(run(decays, clip)) - best) / np.linalg.norm(best)
            assert error < 1e-3, (decays, clip)


def test_decay_reaches_it_when_the_loss_is_bound_inside_the_chain():
    def loss(w):
        return LINEAR(w, (np.ones((1, 1), "f"), np.ones(1, "f")))

    tx = optax.chain(optax.add_decayed_weights(2.0), so.with_loss(so.srkcd_gauss_newton(30), loss))
    assert_close(support.train(tx, loss, jnp.zeros(1), 30)[0], np.array([0.5]), 1e-3)


def test_another_penalty_in_the_chain_is_honoured():
    """The gradient of 0.1 |w - 3|² is no multiple of the parameters."""
    pull, (matrix, target) = optax.stateless(lambda g, w: g + 0.2 * (w - 3)), problem(40)
    tx = optax.chain(pull, so.srkcd_gauss_newton(400))
    found, _ = fits.train(LINEAR, jnp.ones(12), (matrix, target), 400, tx)
    assert_close(found, 3 + ridge(matrix, target - 3 * matrix.sum(axis=1), np.full(12, 0.2)), 1e-2)


def test_so_is_a_stiff_term_that_only_the_incoming_gradient_has():
    matrix, target = problem(40)
    seen, unseen = (matrix[:20, :3], target[:20]), (matrix[20:, :3], target[20:])
    term = optax.stateless(lambda g, w: g + 100 * jax.grad(LINEAR)(w, unseen))
    found, _ = fits.train(
        LINEAR, jnp.ones(3), seen, 300, optax.chain(term, so.srkcd_gauss_newton(300))
    )
    weights = np.repeat([1, 10], 20)
    assert_close(
        found, np.linalg.lstsq(weights[:, None] * matrix[:, :3], weights * target)[0], 1e-3
    )


def test_a_clipped_norm_changes_nothing():
    tx = optax.chain(optax.clip_by_global_norm(1e-3), so.srkcd_gauss_newton(40))
    assert_close(fits.history(LOSS, START, DATA, 4, tx)[0], fits.history(LOSS, START, DATA, 4)[0])


@pytest.mark.parametrize(
    "clip", [optax.clip(0.003), optax.clip_by_block_rms(0.01), optax.adaptive_grad_clip(0.01)]
)
@pytest.mark.parametrize("decay", [0.0, 1e-3])
def test_uneven_clipping_drives_nothing_along_flat_directions(clip, decay):
    """There are five equations in 12 unknowns."""
    matrix, target = problem(5)
    tx = optax.chain(optax.add_decayed_weights(decay), clip, so.srkcd_gauss_newton(400))
    loss = so.least_squares(lambda w, e: e[0] @ jnp.hstack(w) - e[1])
    start = [jnp.ones(4), jnp.ones(8)]
    found, _ = fits.train(loss, start, (matrix, target), 400, tx)
    plain, _ = fits.train(loss, start, (matrix, target), 400)
    if decay:
        assert_close(np.hstack(found), ridge(matrix, target, np.full(12, decay)), 1e-2)
    else:
        assert loss(found, (matrix, target)) < 1e-9
        assert optax.tree.norm(found) < 2 * optax.tree.norm(plain)


def test_clipped_entries_do_not_slow_a_fit_in_raw_units():
    loss = so.least_squares(lambda p, e: 1e4 * fits.decay(p, e))
    tx = optax.chain(optax.clip(1.0), so.srkcd_gauss_newton(60))
    assert_close(fits.train(loss, START, DATA, 60, tx)[0], fits.best_decay(), 1e-3)


@pytest.mark.parametrize("pulled", [[1, 1, 1], [1, 1, 0], [0, 1, 0]])
def test_a_penalty_on_few_entries_is_not_taken_for_clipping(x64, pulled):
    """Near its minimum the update is a small part of the gradient, and may have the same signs."""

    @jax.jit
    def run(centre, batch):
        pull = optax.stateless(lambda g, w: g + 0.2 * np.array(pulled) * (w - centre))
        tx = optax.chain(pull, so.srkcd_gauss_newton(200))
        return support.train(tx, lambda w: LINEAR(w, batch), jnp.ones(3), 200)[0]

    for seed in range(20):
        rng = np.random.default_rng(seed)
        centre, matrix, target = (rng.normal(size=n) for n in (3, (40, 3), 40))
        best = centre + ridge(matrix, target - matrix @ centre, 0.2 * np.array(pulled))
        assert np.linalg.norm(run(centre, (matrix, target)) - best) < 1e-6, seed


@pytest.mark.parametrize("weight", [0.01, 100.0])
def test_it_follows_a_gradient_whose_weights_it_was_not_given(weight):
    loss = so.least_squares({"data": lambda w, _: w - 1, "prior": lambda w, _: w})
    batch, tx = {"data": jnp.zeros(1), "prior": jnp.zeros(1)}, so.srkcd_gauss_newton(40)

    def step(carry, _):
        grads = jax.grad(loss)(carry[0], batch, {"prior": weight})
        updates, state = tx.update(
            grads, carry[1], carry[0], grad=grads, value_fn=loss, batch=batch
        )
        return (carry[0] + updates, state), None

    w = jnp.zeros(())
    assert_close(jax.lax.scan(step, (w, tx.init(w)), length=40)[0][0], 1 / (1 + weight), 1e-3)


@pytest.mark.parametrize("pass_grad", [True, False])
def test_a_gradient_from_another_compilation_costs_no_digits(x64, pass_grad):
    """`update` is jitted alone, so it sees two arrays, and cannot merge its gradient with ours."""
    x, truth = np.linspace(-1, 1, 40), np.cos(np.arange(12.0))
    loss = so.least_squares(lambda w, x: jnp.polyval(w, x) - jnp.polyval(truth, x))
    tx, w = so.srkcd_gauss_newton(600), jnp.ones(12)
    update, state = eqx.filter_jit(tx.update), tx.init(w)
    gradient = jax.jit(jax.grad(lambda w: loss(w, x[::-1])))
    for _ in range(40):
        grads = gradient(w)
        extra = {"grad": grads} if pass_grad else {}
        updates, state = update(grads, state, w, value_fn=loss, batch=x, **extra)
        w = optax.apply_updates(w, updates)
    assert_close(w, truth, 1e-10)


def test_a_zero_gradient_is_no_mask():
    """From zeros, only the first entry has a gradient."""
    loss = so.least_squares(lambda leaves, _: jnp.diff(jnp.hstack([1.0, *leaves])))
    for start in ([jnp.zeros(200)], [jnp.zeros(50), jnp.zeros(30), jnp.zeros(())]):
        found, state = fits.train(loss, start, jnp.zeros(1), 30)
        assert_close(np.hstack(found), np.ones_like(np.hstack(start)), 1e-4)
        assert state.skipped == 0


@pytest.mark.parametrize(("dtype", "scale"), [("float16", 1e-4), ("float32", 1e-19)])
def test_nor_is_one_that_underflows(dtype, scale):
    loss = so.least_squares(lambda p, e: scale * fits.decay(p, e))
    found, _ = fits.train(loss, optax.tree.cast(START, dtype), DATA, 30)
    assert_close(optax.tree.cast(found, "float32"), fits.best_decay(), 1e-2)


def test_a_frozen_leaf_without_a_gradient_stays_put():
    """The residual of w[1] is zero at first, but moving it would help."""
    loss = so.least_squares(lambda w, _: [w[0] - 1, w[1] - w[0]])
    tx = optax.chain(optax.transforms.freeze([False, True]), so.srkcd_gauss_newton(100))
    found, _ = fits.train(loss, [jnp.zeros(()), jnp.zeros(())], jnp.zeros(1), 20, tx)
    assert found[1] == 0 and found[0] == pytest.approx(0.5, abs=1e-4)


def test_accumulation_fits_the_mean_of_the_batches():
    matrix, target = problem(40)
    halves = jax.tree.map(lambda x: np.concatenate([np.split(x, 2)] * 300), (matrix[:, :3], target))
    tx = optax.MultiSteps(so.srkcd_gauss_newton(300), 2)
    found, _ = jax.jit(functools.partial(support.train, tx, LINEAR))(jnp.ones(3), batch=halves)
    assert_close(found, np.linalg.lstsq(matrix[:, :3], target)[0], 1e-2)
