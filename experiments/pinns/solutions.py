"""Solutions that have no closed form, computed in float64 without a network."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, interpolate, special

BURGERS_VISCOSITY = 0.01 / np.pi
ALLEN_CAHN_DIFFUSION, SHARP_DIFFUSION = 1e-3, 1e-4
DISPERSION = 0.022**2


def burgers(x: np.ndarray, t: np.ndarray, viscosity: float = BURGERS_VISCOSITY) -> np.ndarray:
    """From -sin πx, by the Cole-Hopf transform and Gauss-Hermite quadrature."""
    nodes, weights = special.roots_hermite(200)
    source = x[..., None] - np.sqrt(4 * viscosity * t[..., None]) * nodes
    exponent = np.log(weights) - np.cos(np.pi * source) / (2 * np.pi * viscosity)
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


def sharp_allen_cahn(x: np.ndarray, t: np.ndarray, points: int = 8192) -> np.ndarray:
    """From x² cos πx, periodic. That start has a kink, so the error falls only as 1 / points²."""

    def rate(u: np.ndarray, derivative: Any) -> np.ndarray:
        return SHARP_DIFFUSION * derivative(u, 2) + 5 * u * (1 - u * u)

    return _periodic(rate, lambda x: x**2 * np.cos(np.pi * x), x, t, points, 1e-10)


def korteweg_de_vries(x: np.ndarray, t: np.ndarray, points: int = 320) -> np.ndarray:
    """From cos πx, periodic, as in Zabusky and Kruskal (1965)."""

    def rate(u: np.ndarray, derivative: Any) -> np.ndarray:
        return -derivative(u * u / 2, 1) - DISPERSION * derivative(u, 3)

    return _periodic(rate, lambda x: np.cos(np.pi * x), x, t, points, 1e-13)


def _periodic(
    rate: Callable[..., np.ndarray],
    start: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    t: np.ndarray,
    points: int,
    tolerance: float,
) -> np.ndarray:
    """u_t = rate(u, derivative) on [-1, 1], by Fourier collocation. It is quick on a grid."""
    waves = 1j * np.pi * np.arange(points // 2 + 1)
    (places, by_place), (times, by_time) = (np.unique(a, return_inverse=True) for a in (x, t))

    def derivative(u: np.ndarray, order: int) -> np.ndarray:
        return np.fft.irfft(waves**order * np.fft.rfft(u))

    found = integrate.solve_ivp(
        lambda _, u: rate(u, derivative),
        (0, times[-1]),
        start(np.linspace(-1, 1, points, endpoint=False)),
        method="DOP853",
        t_eval=times,
        rtol=tolerance,
        atol=tolerance,
        max_step=1e-3,
    )
    series = np.fft.rfft(found.y, axis=0) / points
    series[1:-1] *= 2
    values = (np.exp(np.outer(places + 1, waves)) @ series).real[by_place, by_time]
    return np.where(t == 0, start(x), values)
