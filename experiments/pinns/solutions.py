"""Solutions that have no closed form, computed in float64 without a network."""

import functools

import numpy as np
from scipy import integrate, interpolate, special

BURGERS_VISCOSITY = 0.01 / np.pi
ALLEN_CAHN_DIFFUSION = 1e-3


def burgers(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """From -sin πx, by the Cole-Hopf transform and Gauss-Hermite quadrature."""
    nodes, weights = special.roots_hermite(200)
    source = x[..., None] - np.sqrt(4 * BURGERS_VISCOSITY * t[..., None]) * nodes
    exponent = np.log(weights) - np.cos(np.pi * source) / (2 * np.pi * BURGERS_VISCOSITY)
    return -np.sum(special.softmax(exponent, axis=-1) * np.sin(np.pi * source), axis=-1)


def allen_cahn(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """From x² cos πx with both ends at -1, by Chebyshev collocation and a stiff ODE solver."""
    return _allen_cahn_surface()(x, t, grid=False)


@functools.cache
def _allen_cahn_surface(degree: int = 400) -> interpolate.RectBivariateSpline:
    x, times = -np.cos(np.pi * np.arange(degree + 1) / degree), np.linspace(0, 1, 201)
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    slope = weights / weights[:, None] / (x[:, None] - x + np.eye(len(x)))
    slope -= np.diag(slope.sum(axis=1))
    inside = np.abs(x) < 1
    diffusion = ALLEN_CAHN_DIFFUSION * inside[:, None] * (slope @ slope)
    found = integrate.solve_ivp(
        lambda _, u: diffusion @ u + 5 * inside * (u - u**3),
        (0, 1),
        x**2 * np.cos(np.pi * x),
        method="Radau",
        t_eval=times,
        jac=lambda _, u: diffusion + np.diag(5 * inside * (1 - 3 * u**2)),
        rtol=1e-9,
        atol=1e-10,
    )
    fine = -np.cos(np.linspace(0, np.pi, 7 * degree + 1))
    values = interpolate.BarycentricInterpolator(x, found.y, wi=weights)(fine)
    return interpolate.RectBivariateSpline(fine, times, values, kx=5, ky=5)
