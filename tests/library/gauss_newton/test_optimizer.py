import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support
from tests.library.gauss_newton import fits, plain
from tests.library.gauss_newton.fits import DATA, LOSS, START
from tests.support import assert_close


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def row(w, example):
    return example[0] @ w - example[1]


LINEAR = so.least_squares(row)
NETWORK = so.least_squares(lambda layers, x: support.predict(layers, x) - jnp.sin(4 * x))


def points(count):
    return np.linspace(-1, 1, count, dtype=np.float32)[:, None]


def bumps(w, x, xp):
    """The residuals of a network with five hidden units, and their Jacobian."""
    inner, bias, outer = w[:5], w[5:10], w[10:]
    hidden = xp.tanh(x * inner + bias)
    slopes = outer * (1 - hidden**2)
    return hidden @ outer - xp.sin(5 * x[..., 0]), xp.concatenate([x * slopes, slopes, hidden], -1)


@pytest.mark.parametrize(
    ("rows", "max_stages", "is_fixed"),
    [(6, 6, False), (14, 3, True), (40, 6, False), (40, 6, True), (40, 1, False)],
)
def test_it_is_the_written_algorithm(x64, rows, max_stages, is_fixed):
    rng, updates = np.random.default_rng(1), 40
    w = np.concatenate([rng.normal(size=5), np.zeros(5), 0.3 * rng.normal(size=5)])
    loss = so.least_squares(lambda leaves, x: bumps(jnp.concatenate(leaves), x, jnp)[0])
    tx = so.srkcd_gauss_newton(updates - 3, max_stages=max_stages)
    step = jax.jit(functools.partial(support.step, tx, loss))
    written = plain.GaussNewton([5, 5, 5], updates - 3, max_stages)
    state = tx.init(np.split(w, 3))
    for k in range(updates):
        x = np.float64(points(rows)) if is_fixed else rng.uniform(-1, 1, (rows, 1))
        x += np.nan if k in (0, 9) else 0
        move = written.update(w, lambda w, x=x: bumps(w, x, np)[0], bumps(w, x, np)[1])
        leaves, state = step(np.split(w, 3), state, batch=x)
        np.testing.assert_allclose(np.concatenate(leaves) - w, move, rtol=1e-5, atol=1e-8)
        assert state.stages == written.stages
        w = np.concatenate(leaves)
    wanted = {"skip", "calm", "early", "late"} | ({"long"} if rows < len(w) else set())
    wanted |= {"deeper"} if is_fixed else {"noisy", "radius"}
    assert written.reached >= wanted and state.skipped == 2
    assert ("corrected" in written.reached) == (max_stages > 1)
    assert ("noisy" in written.reached) != is_fixed


def test_a_curve_fit_ends_where_scipys_does():
    assert_close(fits.train(LOSS, START, DATA, 20)[0], fits.best_decay(), 1e-3)


@pytest.mark.parametrize("shape", [(5, 12), (12, 5)], ids=["wide", "tall"])
def test_zero_columns_repeated_rows_and_a_low_rank_reach_the_least_loss(shape, rng):
    matrix = np.float32(rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])))
    matrix[:, 0], matrix[1] = 0, matrix[0]
    target, start = np.float32(rng.normal(size=shape[0])), np.ones(shape[1], np.float32)
    w, _ = fits.train(LINEAR, start, (matrix, target), 60)
    nearest = matrix @ np.linalg.lstsq(matrix, target, rcond=1e-5)[0]
    assert_close(matrix @ w, nearest, 2e-3)
    assert w[0] == 1


def test_a_wide_fit_reaches_a_solution_that_is_far_away():
    loss = so.least_squares(lambda w, e: w[0] * w[1] + w[2] * e[0] - e[1])
    w, _ = fits.train(loss, np.ones(3, np.float32), np.float32([[0, 1e6], [1, 5e5]]), 40)
    np.testing.assert_allclose([w[0] * w[1], w[2]], [1e6, -5e5], rtol=1e-4)


def test_a_start_at_the_solution_stays_there(rng):
    matrix = np.float32(rng.integers(-3, 3, (6, 3)))
    w, state = fits.train(LINEAR, np.ones(3, np.float32), (matrix, matrix.sum(axis=1)), 3)
    assert np.all(w == 1) and state.skipped == 0
    chex.assert_tree_all_finite(state)


def test_a_minimum_at_zero_is_followed_down_and_left_again():
    loss, tx = so.least_squares(lambda w, at: w - at), so.srkcd_gauss_newton(1000)
    targets = np.float32(np.arange(110) >= 100)[:, None]
    w, state = support.history(tx, loss, jnp.ones(2), batch=targets)
    assert np.abs(w[99]).max() < 1e-15 and state.skipped[-1] == 0
    assert_close(w[-1], np.ones(2))


@pytest.mark.parametrize("rows", [24, 128], ids=["wide", "tall"])
def test_on_fixed_data_the_loss_never_rises(rows):
    x = points(rows)
    layers, _ = fits.history(NETWORK, support.network(0, 6), x, 60, so.srkcd_gauss_newton(50))
    norms = np.sqrt(jax.vmap(NETWORK, (0, None))(layers, x))
    assert np.diff(norms).max() < 1e-6 and norms[-1] < 2e-3  # a residual is rounded to 1e-7


def test_on_noisy_batches_it_removes_half_of_each_residual_even_in_a_curved_valley():
    """Half of the whole move would leave the circle."""
    loss = so.least_squares(lambda w, _: [10 * (w @ w - 1), w[1] - 0.1])
    tx, start = so.srkcd_gauss_newton(100), jnp.array([1.001, 0.0])
    state = tx.init(start)._replace(streak=jnp.int32(9), radius=jnp.float32(1e4))
    w, _ = jax.jit(functools.partial(support.step, tx, loss))(start, state, batch=jnp.zeros(1))
    np.testing.assert_allclose(w, [np.sqrt(1 + 0.5 * (1.001**2 - 1) - 0.05**2), 0.05], atol=1e-5)


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**50])
def test_scaling_the_residuals_leaves_the_iterates(factor):
    scaled = so.least_squares(lambda p, example: factor * fits.decay(p, example))
    assert_close(fits.history(scaled, START, DATA, 4)[0], fits.history(LOSS, START, DATA, 4)[0])


def test_leaves_in_very_different_units_are_fitted():
    def in_units(p):
        return {"height": p["height"] / 2**30, "rate": p["rate"] * 2**20}

    start = {"height": START["height"] * 2**30, "rate": START["rate"] / 2**20}
    found, _ = fits.train(lambda p, batch: LOSS(in_units(p), batch), start, DATA, 20)
    assert_close(in_units(found), fits.best_decay(), 1e-3)


def test_an_amplitude_that_is_far_from_its_start_is_found():
    found, _ = fits.train(LOSS, START, DATA | {"y": 1e6 * DATA["y"]}, 100)
    assert_close(found | {"height": found["height"] / 1e6}, fits.best_decay(), 1e-3)


def test_a_move_whose_gain_is_lost_in_rounding_is_lengthened():
    """Two compiled copies of a residual may round differently. Here any move costs two spacings."""
    bump = 1 + 2 * np.finfo(np.float32).eps
    loss = so.least_squares(lambda w, y: (w - y) * jnp.where(w == 1, 1, bump))
    found, _ = fits.train(loss, jnp.ones(()), np.float32([1e5]), 40)
    assert_close(found / 1e5, 1)


@pytest.mark.parametrize("spoilt", [np.nan, np.inf])
def test_a_batch_that_is_not_finite_is_skipped_and_leaves_no_trace(spoilt):
    tx = so.srkcd_gauss_newton(100)
    batches = jax.tree.map(lambda x: np.stack([x] * 5), DATA)
    batches["y"][[0, 2], 3] = spoilt
    found, state = support.train(tx, LOSS, START, batch=batches)
    assert (state.count, state.skipped, state.rejections) == (5, 2, 0)
    chex.assert_tree_all_finite(state)
    assert_close(found, fits.train(LOSS, START, DATA, 3)[0])


def test_stages_that_leave_the_domain_raise_the_shift():
    loss = so.least_squares(lambda w, y: jnp.log(w) - y)
    tx = so.srkcd_gauss_newton(1000)
    bold = optax.GradientTransformationExtraArgs(
        lambda w: tx.init(w)._replace(radius=jnp.float32(100)), tx.update
    )
    w, state = fits.history(loss, jnp.ones(()), jnp.full(1, -20.0), 120, bold)
    assert w.min() > 0 and state.rejections[-1] > 0 and state.skipped[-1] == 0
    assert np.log(w[-1]) == pytest.approx(-20, abs=1e-4)


def test_if_no_shift_passes_the_next_update_has_larger_ones():
    """The residual is NaN beyond 10⁻³ from the start."""
    loss = so.least_squares(lambda w, _: w + 0 * jnp.sqrt(1e-6 - (w - 1) ** 2))
    w, state = fits.history(loss, jnp.ones(()), jnp.zeros(1), 3)
    np.testing.assert_allclose(state.radius[:2], [1 / 4, 1 / 16], rtol=1e-5)
    assert state.rejections.tolist() == [1, 2, 2] and w[1] == 1 and 0.999 <= w[2] < 0.9995


def test_the_state_counts_what_is_run():
    calls = []

    def counted(params, example):
        jax.debug.callback(lambda _: calls.append(1), params["rate"])
        return fits.decay(params, example)

    _, state = fits.train(so.least_squares(counted), START, DATA, 3)
    jax.effects_barrier()
    assert state.jacobian_evaluations == 3
    assert len(calls) == state.gradient_evaluations == 3 * 3 + state.residual_evaluations


def test_weights_change_without_a_new_compilation(rng):
    loss, traces = so.least_squares({"fit": row, "penalty": lambda w, _: w}), []
    matrix, target = np.float32(rng.normal(size=(8, 3))), np.float32(rng.normal(size=8))
    batch, tx = {"fit": (matrix, target), "penalty": jnp.zeros(1)}, so.srkcd_gauss_newton(1000)

    @jax.jit
    def step(carry, weight):
        traces.append(1)
        return support.step(tx, loss, *carry, batch=batch, weights={"penalty": weight})

    carry = jnp.zeros(3), tx.init(jnp.zeros(3))
    for weight in (0.5, 0.0, 30.0):
        carry = support.repeated(30, step, carry, weight)
        ridge = np.linalg.solve(matrix.T @ matrix + 8 * weight * np.eye(3), matrix.T @ target)
        assert_close(carry[0], ridge, 1e-3)
    assert len(traces) == 1


def test_weights_may_be_computed_from_the_parameters_under_stop_gradient(x64):
    def balanced(params, batch):
        return LOSS(params, batch, jax.lax.stop_gradient(1 / LOSS.terms(params, batch)))

    start = jax.tree.map(np.float64, START)
    expected, _ = fits.history(LOSS, start, DATA, 4)
    assert_close(fits.history(balanced, start, DATA, 4)[0], expected, 1e-7)


@pytest.mark.parametrize("rows", [1, 6], ids=["wide", "tall"])
def test_complex_residuals_of_complex_parameters(rows, rng):
    matrix, target = (rng.normal(size=(*s, 2)) @ np.array([1, 1j]) for s in [(rows, 2), (rows,)])
    batch = jax.tree.map(np.complex64, (matrix, target))
    z, _ = fits.train(LINEAR, np.zeros(2, np.complex64), batch, 30)
    assert_close(matrix @ z, matrix @ np.linalg.lstsq(matrix, target)[0], 1e-3)


@pytest.mark.parametrize("forward", [True, False])
def test_one_example_with_many_residuals_is_as_many_examples_with_one(forward):
    exp = jnp.exp if forward else jax.custom_gradient(lambda x: (e := jnp.exp(x), lambda g: g * e))
    loss = so.least_squares(lambda p, e: p["height"] * exp(-p["rate"] * e["t"]) - e["y"])
    many = jax.tree.map(lambda x: np.tile(x, 25)[None], DATA)
    assert_close(fits.history(loss, START, many, 3)[0], fits.history(LOSS, START, DATA, 3)[0], 1e-4)


def lowered(rows, width, **options):
    tx, layers = so.srkcd_gauss_newton(10, **options), support.network(0, width)
    step = jax.jit(functools.partial(support.step, tx, NETWORK))
    return step.lower(layers, tx.init(layers), batch=jax.ShapeDtypeStruct((rows, 1), "float32"))


def test_many_rows_never_hold_the_jacobian():
    rows, parameters = 100_000, 43**2 + 4 * 43 + 1
    assert lowered(rows, 43).compile().memory_analysis().temp_size_in_bytes < 2 * rows * parameters


def test_a_problem_that_is_too_large_is_refused_before_anything_is_allocated():
    with pytest.raises(ValueError, match=r"20,000 residuals of 40,801 par.*srkcd_kronecker"):
        lowered(20_000, 200)
    assert "20000x20000" in lowered(20_000, 200, max_entries=2**30).as_text()


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_the_residuals_products_have_full_precision_unless_another_is_set(chosen, expected):
    """The loss is jitted, and was traced before. The gradient's products stay as they are."""
    tx, w = so.srkcd_gauss_newton(10), jnp.ones((7, 3))
    loss = jax.jit(so.least_squares(lambda w, x: jnp.sin(x @ w)))
    with jax.default_matmul_precision(chosen):
        loss(w, jnp.ones((5, 7)))
        update = functools.partial(tx.update, value_fn=loss, batch=jnp.ones((5, 7)))
        program = jax.jit(update).lower(w, tx.init(w), w).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line and "x7x" in line]
    rounded = [line for line in products if f"[{expected}, {expected}]" not in line]
    assert len(products) > 4 and len(rounded) == (2 if chosen is None else 0)


def test_its_own_products_ask_for_full_precision():
    tx, loss = so.srkcd_gauss_newton(10), so.least_squares(lambda w, x: jnp.sum(jnp.sin(w * x)))
    step, w = jax.jit(functools.partial(support.step, tx, loss)), jnp.ones(600)
    for rows in (5, 700, 40_000):
        program = step.lower(w, tx.init(w), batch=jnp.ones(rows)).as_text()
        products = [line for line in program.splitlines() if "dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_steps": 0.001}, "takes no learning rate"),
        ({"max_stages": 0}, "max_stages"),
        ({"max_entries": 1e9}, "max_entries.*Python int"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        so.srkcd_gauss_newton(**{"total_steps": 10} | options)
