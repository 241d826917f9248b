"""The factor, the sketch and the stages, against NumPy's dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from srkcd_optax._calling.objective import Objective
from srkcd_optax._gauss_newton import householder, metric, sketch, stages
from srkcd_optax._gauss_newton.residuals import Residuals
from tests.library.gauss_newton import fits
from tests.support import assert_close

LINEAR = so.least_squares(lambda w, example: example[0] @ w - example[1])


def residuals_of(matrix):
    """Of a linear fit whose Jacobian is `matrix`, with its examples along the first axis."""
    w, batch = jnp.zeros(matrix.shape[-1]), (matrix * len(matrix) ** 0.5, matrix[..., 0])
    extra = {"value_fn": LINEAR, "batch": batch}
    return Residuals(Objective(w, w, extra, has_aux=False, axis_name=None), None)


def factored(matrix):
    residuals = residuals_of(matrix)
    rows = sketch.Sketch(residuals, jnp.int32(0))
    return metric.factored(residuals, rows, rows.jacobian(), jnp.ones(matrix.shape[1]))


def graded(shape, largest, least):
    """A matrix with singular values in that range, and its SVD."""
    u, _, vt = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    s = np.geomspace(largest, least, min(shape))
    return u * s @ vt, u, s, vt


@pytest.mark.parametrize("shape", [(70, 200), (200, 70)], ids=["wide", "tall"])
def test_a_direction_keeps_digits_that_the_normal_equations_lose(x64, shape):
    """AᵀA + I rounds to a singular matrix."""
    matrix, u, s, vt = graded(shape, 1e10, 1e-2)
    r = u @ (s > 1e3)
    found = jax.jit(lambda a, r: factored(a).direction(r, jnp.zeros(shape[1])))(matrix, r)
    assert_close(matrix @ found, u @ (s**2 / (s**2 + 1) * (u.T @ r)), 1e-5)
    assert_close(found, vt.T @ (s / (s**2 + 1) * (u.T @ r)), 1e-5)


@pytest.mark.parametrize("shape", [(20, 30), (30, 20)], ids=["wide", "tall"])
def test_the_stages_reach_smaller_shifts_and_keep_the_stiff_part(x64, shape):
    matrix, u, s, vt = graded(shape, 1e5, 1e-2)

    def ladder(matrix):
        own, ones = factored(matrix), jnp.ones(shape[1])
        return stages.ladder(own, own.direction(u.sum(axis=1), 0 * ones), ones)

    found = jax.jit(ladder)(matrix)[:3] @ vt.T
    errors = np.abs(found / (s / (s**2 + 0.25 ** np.arange(3)[:, None])) - 1)
    assert (
        errors.max() < 1 / np.cosh(12 * np.arccosh(1 + 5 / 144)) and errors[:, s > 1e3].max() < 1e-6
    )


def test_the_factor_has_the_derivative_of_a_solve_even_with_a_zero_column(x64):
    rng = np.random.default_rng(0)
    (matrix, way), r = rng.normal(size=(2, 70, 90)), rng.normal(size=90)
    matrix[3] = way[3] = 0

    def ours(columns):
        found = householder.factor(columns)
        return found.solve(found.reflect(r)[0])

    def dense(columns):
        return jnp.linalg.solve(columns @ columns.T + jnp.eye(70), columns @ r)

    assert_close(
        *(jax.jit(lambda f=f: jax.jvp(f, (matrix,), (way,)))() for f in (ours, dense)), 1e-9
    )


@pytest.mark.parametrize("shape", [(47, 2, 3), (4, 11, 3), (1, 50, 3)])
def test_a_sketch_treats_residuals_as_rows_and_is_unbiased(x64, monkeypatch, shape):
    monkeypatch.setattr(sketch, "SMALL_ENTRIES", 0)
    matrix = np.random.default_rng(0).normal(size=shape)
    flat = matrix.reshape(-1, 3)

    def both(count):
        rows = sketch.Sketch(residuals_of(matrix), count)
        return rows.jacobian(), jax.vmap(rows, 1, 1)(flat)

    direct, applied = jax.jit(jax.vmap(both))(jnp.arange(4000, dtype="int32"))
    assert_close(direct, applied, 1e-12)
    assert 6 <= direct.shape[1] < 12
    gram = np.mean(direct.mT @ direct, axis=0)
    np.testing.assert_allclose(gram, flat.T @ flat, atol=0.04 * len(flat))


@pytest.mark.parametrize("forward", [True, False])
def test_a_sketched_fit_of_noisy_data_ends_at_the_fit_of_all_rows(x64, monkeypatch, forward):
    """A sketch alone would stay as far off as a fit of its 16 rows is."""
    monkeypatch.setattr(sketch, "SMALL_ENTRIES", 0)
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(500, 8)) * np.geomspace(1, 1e-4, 8), rng.normal(size=500)
    same = (lambda x: x) if forward else jax.custom_gradient(lambda x: (x, lambda g: g))
    loss = so.least_squares(lambda w, e: same(e[0] @ w) - e[1])
    w, state = fits.train(loss, np.ones(8), (matrix, target), 60)
    assert_close(matrix @ w, matrix @ np.linalg.lstsq(matrix, target)[0], 1e-6)
    assert state.streak == 0
