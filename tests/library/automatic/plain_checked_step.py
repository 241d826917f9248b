"""The checked step and `srkcd_adaptive` of docs/adaptive.md in NumPy, with none of the library."""

import collections

import numpy as np
from numpy.linalg import norm

from tests.library.automatic.plain_chebyshev import limit, weights

EPSILON = np.finfo(float).eps


def random_signs(k, n):
    def mix(bits):
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ bits >> shift) * factor % 2**32
        return bits ^ bits >> 16

    return np.array([2.0 * (mix((mix(k + 1) + i) % 2**32) >> 31) - 1 for i in range(n)])


def follow(level, measured, fall):
    return max(measured, level + fall * (measured - level))


def limited(shifted, u, g):
    """The stage's gradient under "What comes before it in a chain" in docs/optax.md."""
    uneven = np.abs(shifted).max() > np.abs(u).max() and norm(shifted - u) > norm(g) / 4
    if (norm(shifted) > norm(u) or uneven) and norm(u - g) > norm(u) / 100:
        return u + np.minimum(np.abs(u / g), 1) * (shifted - u)
    return shifted


def is_carried(was, w, along, before, asked):
    """The test under "What comes after it", on that page."""
    made, margin = w @ along - before, along @ along / 10 + np.abs(w) @ np.abs(along) / 500
    if not min(asked, 0) - margin <= made <= max(asked, 0) + margin:
        return True
    return was and abs(made - asked) >= along @ along / 1000


class Checked:
    """What both optimizers are made of. `seen` counts the rules that were reached."""

    damping = max_stages = most_distortion = None

    def __init__(self):
        self.k = self.gradients = self.unmeasured = self.rho = self.r = self.e = self.p = 0
        self.seen = collections.Counter()

    def begin(self, w, u, evaluate, c, downhill=False):
        self.w, self.c, self.evaluate, self.own = w, c, evaluate, evaluate(w)[1]
        self.shift, self.g0, self.cold = u - self.own, c * u, self.rho == 0
        self.gradients, self.spent, self.rounded = self.gradients + 1, 1, False
        self.near_loss = self.near = np.inf
        self.finite = np.all(np.isfinite(u))
        if self.finite:
            way = -self.g0 / norm(self.g0)
            self.e = way if self.cold or downhill else self.e
            self.least_r = 2 * EPSILON * norm(w / c * way)
            self.r = max(self.r, self.least_r)

    def look(self, x):
        self.gradients, self.spent = self.gradients + 1, self.spent + 1
        loss, gradient = self.evaluate(self.w + self.c * x)
        return loss, self.c * (gradient + (self.shift if self.finite else 0))

    def climbs(self, before, after, x):
        return after + (self.c * self.shift) @ x > before + abs(before)

    def span(self):
        size = np.abs(self.e) @ np.abs(self.w / self.c)
        if self.rho == 0:
            return max(EPSILON ** (2 / 3) * (size or 1), 6 * self.r)
        return max(min(norm(self.g0) / (4 * self.rho), max(size, 1) / 100), 6 * self.r)

    def is_due(self):
        return self.k < 10 or self.unmeasured >= 20

    def measure_curvature(self, fall):
        for _ in range(6 if self.cold else 1):
            t = self.span()
            loss, gradient = self.look(t * self.e)
            self.near_loss, self.near = loss, t
            if np.isfinite(loss):
                y = gradient - self.g0
                measured = max(norm(y), EPSILON * norm(self.g0)) / t
                self.rho, self.e = follow(self.rho, measured, 1 if self.cold else fall), y / norm(y)
        self.unmeasured, self.spent = 0, 1

    def measure_rounding(self):
        size, c = np.abs(self.w), self.c
        h = np.minimum(np.maximum(self.r * c, 16 * EPSILON * size), size / 128) / c
        h *= random_signs(self.k, len(h))
        ahead, behind, far = (self.look(multiple * h)[1] for multiple in (1, -1, 2))
        found = 3 * norm(far - 3 * ahead + 3 * self.g0 - behind) / (np.sqrt(20) * self.rho)
        self.r, self.rounded = max(found, self.least_r) if np.isfinite(found) else self.r, True

    def step_back(self):
        """Returns None if the origin is sound, and otherwise the update and the share."""
        for multiple in (0, 0.5, 1, 2, 4, 8):
            if np.isfinite(self.look(-multiple * self.p / self.c)[0]):
                if multiple == 0:
                    return None if self.finite else (0 * self.w, 1)
                self.seen["step back"] += 1
                return -multiple * self.p, 0.5
        self.seen["bad batch"] += 1
        return 0 * self.w, 1

    def step(self, longest, kappa):
        """Returns x, or None with the update in `fallback`. Sets `share` and `rejected`."""
        self.share, self.rejected, sound, self.fallback = 1, False, False, 0 * self.w
        for attempt in range(1, 11):
            self.alpha = self.share * min(longest, kappa / self.rho)
            x, fault = self.stages()
            if fault is None:
                return x
            self.seen[fault] += 1
            self.share, self.rejected = self.share / 2**attempt, True
            if fault == "not finite" and not sound:
                if back := self.step_back():
                    self.fallback, self.share = back
                    return None
                sound = True
            elif fault != "not finite" and not self.rounded:
                self.measure_rounding()
        return None

    def stages(self):
        """One attempt: x, and the first check that failed. Sets `loss`, `g` and `distortion`."""
        eta, alpha, rho, r, first = self.damping, self.alpha, self.rho, self.r, norm(self.g0)
        enough = (s for s in range(1, self.max_stages) if limit(s, eta) >= 1.2 * alpha * rho)
        s = next(enough, self.max_stages)
        self.seen["one stage" if s == 1 else "stages"] += 1
        bearable = limit(s, eta) / alpha
        self.g, self.distortion, x, increment, change = self.g0, 0, 0, 0, 0
        for j, (past, push) in enumerate(weights(s, eta), 1):
            increment = past * increment - push * alpha * self.g
            before, x = self.g, x + increment
            self.loss, shifted = self.look(x)
            self.g = limited(shifted, self.g0, self.c * self.own)
            self.seen["limited"] += not np.allclose(self.g, shifted, equal_nan=True)
            change += (before + self.g) @ increment / 2
            unexplained = abs((self.g0 + self.g) @ x / 2 - change) - rho * r * (norm(x) + s * r)
            distortion = unexplained / (abs(change) + first**2 / (10 * bearable))
            self.distortion = max(self.distortion, distortion)
            least = eta / (1 + eta) * first**2 / (20 * bearable) - bearable * (s * r) ** 2
            faults = {
                "not finite": not np.isfinite(self.loss),
                "blow-up": norm(self.g) > 2 * (first + j * rho * r),
                "climbed": norm(x) > self.near and self.climbs(self.near_loss, self.loss, x),
                "no descent": j == s and -change < least,
                "distorted": self.distortion > self.most_distortion,
            }
            if any(faults.values()):
                met = (self.g - before) @ increment / (increment @ increment + r**2)
                if met > rho:
                    self.rho, self.e = min(met, 4 * rho), increment / norm(increment)
                return x, max(faults, key=faults.get)
        return x, None

    def shorten(self, x):
        own = self.c * self.own
        descent, rise = -own @ x, (self.g - self.g0) @ x
        if descent <= 0 or rise <= 0:
            return x
        unchained = (np.abs(own) @ np.abs(x)) / (np.abs(self.g0) @ np.abs(x))
        share = max(1.2 * descent / rise, unchained, self.r / norm(x))
        if share >= 0.7:
            return x
        self.seen["shortened"] += 1
        self.g = self.g0 + share * (self.g - self.g0)
        return share * x

    def give_up(self):
        self.rejected, (self.fallback, self.share) = True, self.step_back()

    def end(self):
        self.k, self.unmeasured = self.k + 1, self.unmeasured + self.spent


class Adaptive(Checked):
    damping, most_distortion = 1.0, 0.2

    def __init__(self, learning_rate, max_stages=100):
        super().__init__()
        self.learning_rate, self.max_stages, self.b, self.alpha = learning_rate, max_stages, 1, 0

    def update(self, w, u, evaluate):
        """`evaluate` gives the loss and its gradient, and `u` is the incoming update."""
        self.begin(w, u, evaluate, np.ones_like(w))
        z, p, x = self.shift, self.p + 0 * w, None
        if self.alpha * min(u @ p, z @ p) > p @ p and z @ w > 0:
            self.b *= min(z @ w / (self.alpha * z @ z), 1)
            self.seen["decay"] += 1
        if self.finite:
            if self.is_due():
                self.measure_curvature(0.3)
            if self.k % 32 == 0:
                self.measure_rounding()
            longest = limit(self.max_stages, self.damping) / 1.2
            x = self.step(self.b * self.learning_rate, self.b * longest)
        else:
            self.give_up()
        growth = self.share if self.rejected else 1.2 if self.distortion < 0.1 else 1
        self.b = np.clip(self.b * growth, 1e-12, 1)
        if x is None:
            self.alpha = 0
        else:
            self.p = self.shorten(x)
        self.end()
        return self.fallback if x is None else self.p
