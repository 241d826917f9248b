"""Each loss and its solution are written apart, so each checks the other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import pi
from scipy import fft

from experiments.pinns import solutions
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network, grid, solution


def as_field(function, step=1e-5):
    """A NumPy function that JAX differentiates twice, by central differences."""

    def differenced(function):
        @jax.custom_jvp
        def field(x, t):
            like = function(np.zeros(x.shape) + 0.5, np.zeros(t.shape) + 0.5)
            return jax.pure_callback(lambda *z: function(*map(np.asarray, z)), like, x, t)

        @field.defjvp
        def _(at, along):
            def partial(dx, dt):
                def slope(x, t):
                    return (function(x + dx, t + dt) - function(x - dx, t - dt)) / (2 * step)

                return differenced(slope)(*at).T

            return field(*at), (partial(step, 0) * along[0] + partial(0, step) * along[1]).T

        return field

    return differenced(function)


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_solution_meets_the_equation_and_its_conditions(name):
    equation = EQUATIONS[name]
    (left, right), (first, last) = equation.box
    rng = np.random.default_rng(0)
    x, t = rng.uniform(left, right, 40), rng.uniform(first + 0.01, last, 40)
    # The callbacks run in other threads, which a context manager would not reach.
    jax.config.update("jax_enable_x64", True)
    try:
        u, x, t = as_field(equation.solution), jnp.asarray(x), jnp.asarray(t)
        terms = jax.device_get([*equation.residuals(u, x, t), *equation.conditions(u, x, t)])
    finally:
        jax.config.update("jax_enable_x64", False)
    assert max(np.abs(term).max() for term in terms) < 2e-4


def test_burgers_shock_agrees_with_another_form_of_the_integral():
    x, t, viscosity = np.array([0.002, -0.005, 0.02]), np.array([0.35, 0.5, 1.0]), 0.01 / pi
    y = np.linspace(-2, 2, 8001)[:, None]
    weight = np.exp(-np.cos(pi * (x - y)) / (2 * pi * viscosity) - y**2 / (4 * viscosity * t))
    expected = np.sum(y / t * weight, axis=0) / weight.sum(axis=0)
    np.testing.assert_allclose(solutions.burgers(x, t), expected, atol=1e-8)


def test_allen_cahn_agrees_with_a_splitting_method():
    points, steps = 4096, 2000
    x, waves = np.linspace(-1, 1, points + 1)[1:-1], np.arange(1, points) * pi / 2
    u, decay = x**2 * np.cos(pi * x), np.exp(-1e-3 * waves**2 / steps)

    def react(u):  # exactly, for half a step
        return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-5 / steps))

    for _ in range(steps):
        u = react(fft.idst(decay * fft.dst(react(u) + 1, 1), 1) - 1)
    np.testing.assert_allclose(solutions.allen_cahn(x, np.ones_like(x)), u, atol=1e-5)


def test_the_loss_and_the_error_of_a_known_field(monkeypatch):
    network = Network(EQUATIONS["convection"], width=4, points=4000)
    monkeypatch.setattr(Network, "field", lambda *_: lambda x, t: 0.75 * jnp.sin(x - 40 * t) + t)
    points = network.draw(jax.random.key(0))
    assert points.inside.shape == (2, 4000) and points.edges.shape == (2, 1000)
    assert network.loss(None, points) == pytest.approx(1 + 0.25**2 / 2, abs=2e-3)
    assert network.error(None) == pytest.approx(np.sqrt(0.25**2 + 2 / 3), abs=5e-3)


@pytest.mark.parametrize("name", ["wave", "kovasznay"])
def test_points_fill_the_box_and_the_network_has_the_solutions_shape(name):
    equation = EQUATIONS[name]
    network = Network(equation, width=4, points=4000)
    for rows in network.draw(jax.random.key(0)):
        np.testing.assert_allclose(
            [rows.min(1), rows.max(1)], np.transpose(equation.box), atol=0.02
        )
    assert network.field(network.init(0))(*grid(equation)).shape == solution(equation).shape
