"""The problems on which `srkcd_gauss_newton` is to reach the last digits, and their references."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy import pi

from experiments.fits import batches, mgh, squares
from experiments.pinns import solutions
from experiments.squares import records, tasks

CIRCLE = np.linspace(-1, 1, 512, endpoint=False)


def as_series(values):
    """The field with these values on CIRCLE, at the times 0.499, 0.5 and 0.501, near t = 0.5."""
    series = np.fft.rfft(values, axis=1)[:, :-1] / len(CIRCLE)
    series[:, 1:] *= 2
    middle, slope = series[1], (series[2] - series[0]) / 0.002

    def field(x, t):
        waves = jnp.exp(1j * pi * (x[..., None] + 1) * np.arange(len(middle)))
        return (waves @ middle + (t - 0.5) * (waves @ slope)).real

    return field


@pytest.mark.slow
@pytest.mark.parametrize("name", ["periodic-burgers", "sharp-allen-cahn", "kdv"])
def test_a_reference_meets_its_equation_and_its_start(name):
    equation = records.NETWORKS[name].equation
    values = equation.solution(*np.meshgrid(CIRCLE, [0, 0.499, 0.5, 0.501]))
    with jax.enable_x64():
        x = jnp.asarray(CIRCLE)
        (inside,) = equation.residuals(as_series(values[1:]), x, 0.5 + 0 * x)
        (start,) = equation.conditions(lambda x, t: values[0], x, x)
        assert np.abs(inside).max() < 1e-4 and np.abs(start).max() < 1e-14


def test_poissons_solution_meets_its_equation():
    equation, (x, y) = records.poisson(), np.random.default_rng(0).uniform(size=(2, 20))

    def u(x, y):
        return jnp.sin(pi * x) * jnp.sin(pi * y)

    np.testing.assert_allclose(equation.solution(x, y), np.sin(pi * x) * np.sin(pi * y))
    assert np.abs(equation.residuals(u, jnp.asarray(x), jnp.asarray(y))[0]).max() < 1e-4


@pytest.mark.slow
def test_the_solitons_keep_their_energy_and_need_no_finer_grid():
    x, t = np.meshgrid(CIRCLE, [0.5, 1])
    u = solutions.korteweg_de_vries(x, t)
    np.testing.assert_allclose(np.mean(u**2, axis=1), 0.5, atol=1e-11)
    np.testing.assert_allclose(solutions.korteweg_de_vries(x, t, points=256), u, atol=1e-8)


def test_the_periodic_network_is_periodic_and_has_the_stated_size():
    task, network = tasks.record("periodic-burgers"), records.NETWORKS["periodic-burgers"]
    params, (inside, edges) = task.problem.init(0), task.problem.data
    assert (ravel_pytree(params)[0].size, inside.shape[1], edges.shape[1]) == (705, 8192, 512)
    u, (x, t) = network.field(params), edges
    np.testing.assert_allclose(u(x, t), u(x + 2, t), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", mgh.PROBLEMS)
def test_scipy_finds_the_published_minimum(name):
    problem, tight = mgh.PROBLEMS[name], dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    with jax.enable_x64(), np.errstate(all="ignore"):
        residuals, jacobian = jax.jit(problem.residuals), jax.jit(jax.jacfwd(problem.residuals))
        end = scipy.optimize.least_squares(
            lambda x: np.array(residuals(x)),
            problem.starts[0],
            lambda x: np.array(jacobian(x)),
            max_nfev=5000,
            **tight,
        )
        assert not problem.is_solved(np.sum(residuals(problem.starts[0]) ** 2))
    assert problem.is_solved(2 * end.cost)


def test_a_start_counts_as_solved_only_at_a_minimum():
    line = mgh.Problem(lambda x: (x - 1, x + 1), [3.0], (2.0,))
    assert all(0 < count < 20 for count in squares.updates_to_solve(line, 20))
    assert squares.updates_to_solve(line._replace(minima=(1.0,)), 20) == [None] * 3


def test_the_excess_loss_of_a_mean():
    x, y = np.ones((2, 1)), np.array([1.0, 3.0])
    assert batches.excess(x, y, [2.5]) == pytest.approx((1.5**2 + 0.5**2) / 2 - 1)
