"""The algorithm of docs/tuning_free.md in NumPy, with none of the library."""

import numpy as np
from numpy.linalg import norm

from tests.library.automatic.plain_chebyshev import limit
from tests.library.automatic.plain_checked_step import (
    EPSILON,
    Checked,
    follow,
    is_carried,
    random_signs,
)


class TuningFree(Checked):
    damping, max_stages, most_distortion = 0.2, 10, np.inf

    def __init__(self):
        super().__init__()
        self.m, self.kappa, self.radius, self.v, self.noise, self.n = 1.0, 1.0, 0.0, 0.0, 0.0, 0
        self.slope = self.incoming_slope = self.rise = 0
        self.carried, self.noisy_start = False, None

    def update(self, w, u, evaluate):
        """`evaluate` gives the loss and its gradient, and `u` is the incoming update."""
        own, was_noisy, n_before = evaluate(w)[1], self.noise > 0.2, self.n
        self.m, self.v, self.p = (x + 0 * w for x in (self.m, self.v, self.p))
        if self.noisy_start is not None and self.slope != 0:
            along = self.p + self.v
            self.carried = is_carried(
                self.carried, w, along, self.noisy_start @ along, self.p @ along
            )
            self.seen["carried"] += self.carried
        self.look_back(u, own)
        noisy, kappa, fall = self.noise > 0.2, None, 0.3
        if noisy:
            self.n += 1
            age, interval = 1 + self.n / 300, np.clip(self.n // 2, 20, 80)
            length = norm(u) / self.rho
            clipped = min(self.radius / length, 1) if self.radius > 0 else 1
            kappa = clipped * min(self.kappa, 1) / np.sqrt(age) / max(norm(u) / norm(own), 1)
            if self.radius > 0 and np.isfinite(length):
                self.m += (len(u) * u**2 / (u @ u) + 0.01 - self.m) / np.clip(self.k, 1, 100)
            settled = was_noisy and n_before >= 10 and self.unmeasured < interval
            if settled and length < self.radius:
                return self.unchecked(-kappa / self.rho * u / np.sqrt(self.m))
            self.seen["clipped" if clipped < 1 else "noisy check"] += 1
            if np.isfinite(length):
                self.radius = follow(self.radius, 3 * clipped * length, 0.3)
            fall = 0.015 * interval / age
        move = self.checked(w, u, evaluate, noisy, kappa, fall)
        if noisy != was_noisy or (noisy and self.rejected):
            self.seen["quiet again"] += was_noisy and not noisy
            self.v = 0 * w
        self.noisy_start = w if noisy else None
        return move

    def look_back(self, u, own):
        if self.slope == 0 or not np.all(np.isfinite(u)):
            return
        disagreement = abs((own @ self.p - self.slope - self.rise) / self.slope)
        self.noise = follow(self.noise, min(disagreement, 1), 0.3)
        drift = (u - own) @ self.p - (self.incoming_slope - self.slope)
        if self.noise <= 0.2 and 0 < -self.incoming_slope / 2 < drift:
            self.kappa, self.radius, self.rise = self.kappa / 3, 0, 0
            self.seen["overshot"] += 1

    def unchecked(self, x):
        rate = 3 / (self.n + 14)
        self.v = (1 - rate) * (1 - rate / 3) * self.v + min(9 * rate, 1) * x
        self.v *= not self.carried
        move = x + self.v
        self.p = move + (self.p if self.rise == 0 else 0)
        self.slope = self.incoming_slope = self.rise = 0
        self.gradients, self.spent = self.gradients + 1, 1
        self.seen["unchecked"] += 1
        self.end()
        return move

    def checked(self, w, u, evaluate, noisy, kappa, fall):
        c, due, before = self.m**-0.25, self.is_due(), self.rho
        self.begin(w, u, evaluate, c, downhill=noisy)
        most = 1 if noisy else limit(self.max_stages, self.damping) / 1.2
        kappa, least = kappa or min(self.kappa, most), norm(c * self.g0) / max(norm(w), 1)
        learns = not noisy and (self.k < 10 or (not due and self.unmeasured >= 10))
        crawls = norm(self.v / c) < norm(w / c) / 100
        downhill = u @ self.v < self.rho * self.r * norm(self.v / c) / np.sqrt(len(w))
        leaps = not noisy and self.k % 6 == 0 and crawls and downhill
        x = None
        if self.finite:
            if noisy or due:
                self.measure_curvature(fall)
            if not noisy and self.k % 32 == 0:
                self.measure_rounding()
            if learns:
                self.equilibrate()
            x = self.step(kappa / least, kappa)
            if noisy:
                self.rho = min(max(self.rho, least), 4 * before)
        else:
            self.give_up()

        self.slope = self.incoming_slope = 0
        if x is None:
            move, self.rise = self.fallback, 0
        else:
            x = self.shorten(x if noisy else self.extrapolate(x, leaps))
            move = self.p = c * x
            self.rise = 0 if leaps else (self.g - self.g0) @ x
            slopes = self.own @ move, u @ move
            if not leaps and max(np.abs(slopes)) > self.rho * self.r * norm(x):
                self.slope, self.incoming_slope = slopes[0], 0 if noisy else slopes[1]
        if not noisy:
            self.v = move + (self.v if self.k % 6 else 0)
        growth = self.share if self.rejected else 1.5
        self.kappa = np.clip(growth * min(self.kappa, most), 1e-12, most)
        self.end()
        self.unmeasured = 1000 if learns and self.finite else self.unmeasured
        return move

    def equilibrate(self):
        w, size = np.abs(self.w), len(self.w)
        t = max(4 * self.span() / np.sqrt(size), 3 * self.r)
        loss, gradient = self.look(t * random_signs(self.k, size))
        if not np.isfinite(loss):
            return
        y = np.abs(gradient - self.g0)
        typical = max(norm(w) / np.sqrt(size), 1)
        row = y / t + size / 10 * np.abs(self.c * self.g0) / np.maximum(w, typical)
        row *= np.sqrt(size) / norm(row)
        rate = max(10 / (self.k + 10.2), 0.1)
        m = self.m * (1 + rate * (row**2 - 1)) * np.minimum(10 * row, 1) ** (2 * rate)
        m /= m.mean()
        floor = 1e-8 / np.maximum(size * w**2 / (m @ w**2), 1) ** 2
        self.m = np.where(y < np.abs(self.g0) / 100, m, np.maximum(m, floor))
        self.seen["floored"] += np.any(self.m > m)

    def extrapolate(self, x, leaps):
        z = self.v / self.c if leaps else self.fit(x)
        loss, gradient = self.look(x + z)
        ridge = self.climbs(self.loss, loss, z)
        keep = np.isfinite(loss) and (leaps or ((self.g + gradient) @ z <= 0 and not ridge))
        self.seen["leap" if leaps else "kept" if keep else "dropped"] += 1
        if not leaps:
            self.radius = max(self.radius, 2 * norm(x + z)) if keep else norm(x + z) / 4
        self.g = gradient if keep else self.g
        return x + z if keep else x

    def fit(self, x):
        p, y = self.p / self.c, self.g - self.g0
        hessian = np.array([[x @ y, p @ y], [p @ y, self.rise]])
        product = hessian[0, 0] * hessian[1, 1]
        if min(x @ y, self.rise) > 0 and np.linalg.det(hessian) > np.sqrt(EPSILON) * product:
            a, b = np.linalg.solve(hessian, [-self.g0 @ x, -self.g0 @ p])
            self.seen["plane"] += 1
        else:
            a, b = -self.g0 @ x / (x @ y) if x @ y > 0 else 1, 0
        z, allowed = (a - 1) * x + b * p, max(self.radius, 2 * norm(x))
        self.seen["beyond the radius"] += norm(z) > allowed
        return z * allowed / max(norm(z), allowed)
