"""The step of docs/method.md, from NumPy's Chebyshev polynomials."""

import functools

from numpy.polynomial import Chebyshev

T = Chebyshev.basis


@functools.cache
def omegas(s, damping):
    w0 = 1 + damping / s**2
    return w0, T(s)(w0) / T(s).deriv()(w0)


def limit(s, damping):
    w0, w1 = omegas(s, damping)
    return 2 * w0 / w1


@functools.cache
def weights(s, damping):
    """For each stage, those of the last increment and of the gradient."""
    w0, w1 = omegas(s, damping)
    t = [T(j)(w0) for j in range(s + 1)]
    return [(0, w1 / w0), *((t[j - 2] / t[j], 2 * w1 * t[j - 1] / t[j]) for j in range(2, s + 1))]
