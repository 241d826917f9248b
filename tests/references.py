"""The paper's formulas written out directly. Nothing here uses the library."""

import jax
import mpmath
import numpy as np

mpmath.mp.dps = 50


def chebyshev(degree, x):
    """T_0(x) to T_degree(x), and T_degree'(x)."""
    values, slopes = [mpmath.mpf(1), x], [0, 1]
    for _ in range(degree - 1):
        slopes.append(2 * values[-1] + 2 * x * slopes[-1] - slopes[-2])
        values.append(2 * x * values[-1] - values[-2])
    return values, slopes[-1]


def omegas(stages, damping):
    omega0 = 1 + mpmath.mpf(damping) / stages**2
    values, slope = chebyshev(stages, omega0)
    return omega0, values[-1] / slope, values


def limit(stages, damping):
    omega0, omega1, _ = omegas(stages, damping)
    return float(2 * omega0 / omega1)


def precise_polynomial(z, stages, damping):
    omega0, omega1, values = omegas(stages, damping)
    return chebyshev(stages, omega0 + omega1 * z)[0][-1] / values[-1]


def polynomial(points, stages, damping):
    points = np.asarray(points)
    kind = complex if np.iscomplexobj(points) else float
    return np.array([kind(precise_polynomial(kind(z), stages, damping)) for z in points])


def mu_and_nu(stages, damping):
    omega0, omega1, t = omegas(stages, damping)
    later = range(2, stages + 1)
    mu = [omega1 / omega0] + [2 * omega1 * t[j - 1] / t[j] for j in later]
    nu = [0] + [-t[j - 2] / t[j] for j in later]
    return [float(x) for x in mu], [float(x) for x in nu]


def _combine(*terms):
    weights, trees = zip(*terms, strict=True)
    return jax.tree.map(lambda *xs: sum(w * x for w, x in zip(weights, xs, strict=True)), *trees)


def three_term_step(gradient, start, rate, stages, damping=0.01):
    before = now = start
    for mu, nu in zip(*mu_and_nu(stages, damping), strict=True):
        before, now = now, _combine((1 - nu, now), (nu, before), (-mu * rate, gradient(now)))
    return now


def rk4_step(gradient, start, rate):
    slopes = [gradient(start)]
    for share in (0.5, 0.5, 1):
        slopes.append(gradient(_combine((1, start), (-share * rate, slopes[-1]))))
    weights = (-rate / 6, -rate / 3, -rate / 3, -rate / 6)
    return _combine((1, start), *zip(weights, slopes, strict=True))
