"""The algorithm of docs/kronecker.md in NumPy, with dense matrices and none of the library.

The parameters are one vector: a matrix by rows, its bias as one more row, and then a scalar.
"""

import collections

import numpy as np
from numpy.linalg import eigh, norm
from scipy.linalg import block_diag

from tests.library.automatic.plain_chebyshev import limit, weights
from tests.library.automatic.plain_checked_step import is_carried, limited, random_signs

DAMPING, MAX_STAGES, MOMENTUM, EXPONENT = 2.0, 4, 0.97, 0.75


def rms(x):
    return norm(x) / np.sqrt(len(x))


def leaf_sizes(w, u, cuts):
    own, slope = (np.concatenate([rms(x) + 0 * x for x in np.split(v, cuts)]) for v in (w, u))
    typical, usual = (np.sort(x)[(len(w) - 1) // 2] for x in (own, slope))
    return np.maximum(own, max(typical, len(w) ** -0.5) * np.minimum(usual / slope, 1))


def capped_sizes(w, u, cuts):
    own, slope, effect = (
        np.concatenate([rms(x) + 0 * x for x in np.split(v, cuts)]) for v in (w, u, w * u)
    )
    sizes = leaf_sizes(w, u, cuts)
    sizes *= np.clip(30 * np.sort(sizes * slope)[(len(w) - 1) // 2] / (sizes * slope), 1 / 900, 1)
    shares = np.maximum(np.abs(w), 10 * effect / np.abs(u)) / np.where(effect > 0, own, 1)
    return sizes * np.where(effect > 0, np.minimum(shares, 1), 1)


class Preconditioner:
    def __init__(self, shape, rank):
        self.shape, self.rank, self.n = shape, rank, np.prod(shape) + 1
        self.covariances = [np.zeros((side, side)) for side in shape]
        self.q, self.v = np.eye(self.n), np.zeros(self.n)
        self.d, self.last, self.samples = np.ones(self.n), np.zeros(self.n), []
        self.u, self.shares, self.level = np.zeros((0, self.n)), np.zeros(0), 1.0

    def turns(self, k):
        return k > 0 and k % (8 if k < 128 else 32 if self.rank else 16) == 0

    def diagonal(self):
        means = np.append(np.full(self.n - 1, self.v[:-1].mean()), self.v[-1])
        floor = max(np.mean(self.v**0.25) ** 12 / 10 * (self.n > 8), 1e-13 * self.n)
        return ((means + floor) ** (1 / 3) / (self.v + floor)) ** (EXPONENT / 2)

    def turn(self, k):
        q = block_diag(np.kron(*(eigh(c)[1] for c in self.covariances)), 1)
        change, old = q.T @ self.q, self.d
        self.q, self.v = q, change**2 @ self.v
        self.d = self.diagonal()
        if self.rank and k > 128:
            new = [np.sqrt(0.28 / 32) * y / norm(y) for y in self.samples[-32:] if y.any()]
            missed = 1 - np.sum((new @ self.u.T) ** 2) / 0.28
            rows = np.vstack([np.sqrt(0.72 * self.shares)[:, None] * self.u, *new])
            _, singular, u = np.linalg.svd(rows / old @ change.T * self.d)
            self.u, self.shares = u[: self.rank], singular[: self.rank] ** 2 / np.sum(singular**2)
            self.level = max(3e-4 * missed, 8 * np.finfo(float).eps * self.shares[0])

    def learn(self, k, g):
        """Returns C without the sizes, and how far the gradient is from the last."""
        if self.turns(k):
            self.turn(k)
        change, y = norm(g - self.last), np.zeros(self.n)
        if 0 < change < np.inf:
            raw, self.last = (g - self.last) / rms(g - self.last), g
            y, rate, block = self.q.T @ raw, max(0.05, 1 / (k + 1)), raw[:-1].reshape(self.shape)
            self.v += rate * (y**2 - self.v)
            for c, product in zip(
                self.covariances, (block @ block.T, block.T @ block), strict=True
            ):
                c += rate * (product - c)
        if k < 128 or not self.rank:
            self.d = self.diagonal()
        self.samples.append(self.d * y)
        factors = (1 + self.shares / self.level) ** (-EXPONENT / 2)
        shrink = np.eye(self.n) + self.u.T * (factors - 1) @ self.u
        return self.q * self.d @ shrink, change


class Optimizer:
    """`seen` counts the rules that were reached."""

    def __init__(self, total_steps, radius, shape, rank, is_network=False):
        self.is_network = is_network
        self.total, self.radius, self.shape = total_steps, radius, shape
        self.preconditioner, self.seen = Preconditioner(shape, rank), collections.Counter()
        self.sizes, self.velocity, self.trust = None, 0.0, 1.0
        self.k = self.age = self.streak = self.curvature = self.span = self.gradients = 0
        self.stepped, self.carried, self.last = False, False, None
        self.losses = []

    def update(self, w, u, evaluate):
        """`evaluate` gives the loss and its gradient, and `u` is the incoming update."""
        own = evaluate(w)[1]

        def look(move):
            self.gradients += 1
            loss, gradient = evaluate(w + move)
            return loss, gradient + u - own

        if self.sizes is None:
            self.choose_sizes(w, u)
        c, change = self.preconditioner.learn(self.k, self.sizes * u)
        self.gradients += 1
        velocity = self.velocity
        if self.last is not None and self.last[0].any():
            self.carried = is_carried(self.carried, w, *self.last)
        if np.all(np.isfinite(u)):
            move = self.descend(w, u, own, self.sizes[:, None] * c, change, look)
        else:
            move = self.retreat(lambda move: look(move)[0])
        turned = np.where(velocity * move < 0, velocity, 0 * w)
        self.k, self.last = self.k + 1, (turned, w @ turned, np.sum(move * turned))
        return move

    def choose_sizes(self, w, u):
        cuts = [np.prod(self.shape) - self.shape[1], len(w) - 1]
        self.sizes = capped_sizes(w, u, cuts)

    def set_back(self, why, age=0):
        self.age, self.streak, self.trust = age, 0, min(self.trust, 1) / 2
        self.seen[why] += 1

    def fail(self, why, age=0):
        self.trust, self.stepped = self.trust**0.9, False
        self.set_back(why, age)

    def retreat(self, loss_at):
        for multiple in 2.0 ** np.arange(-1, 5):
            if np.isfinite(loss_at(-multiple * self.velocity)):
                self.fail("retreat")
                return -multiple * self.velocity
        self.stepped = False
        self.seen["bad batch"] += 1
        return 0.0

    def descend(self, w, u, own, c, change, look):
        d = c @ c.T @ u
        way, length, velocity = d / self.sizes, rms(d / self.sizes), self.velocity / self.sizes
        heading = -way @ velocity / (norm(way) * norm(velocity)) if velocity.any() else 0
        usual = self.usual if self.age else length
        sign = int(heading > 0.5) - int(heading < -0.5)
        self.streak = self.streak + sign if self.streak * sign > 0 else sign
        if self.streak <= -2:
            self.set_back("reversed")
        elif self.is_network and self.drifts(rms(w / self.sizes), u @ d / length, rms(velocity)):
            self.set_back("drifts")

        late = np.clip((np.array([self.k - 1, self.k]) / self.total - 0.2) / 0.8, 0, 1)
        last_decay, decay = 1e-3 + (1 - 1e-3) * (1 + np.cos(np.pi * late)) / 2
        trust = min(self.trust, self.trust**decay)
        wanted = trust * self.radius * min(decay / usual, 1 / length)
        wanted /= 1 - MOMENTUM**4 if self.carried else 1
        self.usual = usual**0.9 * length**0.1

        least = np.finfo(float).eps ** (2 / 3) * max(rms(w / self.sizes), 1)
        t = max(self.span or 1e-3 / 8, least) / length
        t, near = self.measure(u, c, d, length, length > 4 * usual, trust, t, look)
        stable = decay * min(self.trust, 1) * limit(MAX_STAGES, DAMPING) / 1.2 / self.curvature
        step = self.stages(min(wanted, stable), u, own, c, t, near, look)
        if step is None:
            self.seen["waits"] += self.stepped and self.age > 0
            self.fail("rejected", self.age if self.stepped else 0)
            return 0.0

        cosine = u @ d / (norm(self.sizes * u) * norm(way))
        power = np.clip(cosine / 0.006, 1, 4) if wanted <= stable else 1 / 3
        weight = min(MOMENTUM**power, self.age / (self.age + 3)) * decay / last_decay
        a, b = self.sizes * u, self.sizes * own
        lags = norm(a - max(a @ b, 0) / (b @ b) * b) > max(min(norm(b), norm(a) / 2), change)
        lags = lags or self.carried
        grows = wanted <= stable and not lags and self.streak >= 4
        weight = 0 if lags else weight
        random = c @ self.preconditioner.q.T @ random_signs(self.k, len(w))
        random *= min(weight * rms(velocity) / 4, self.span, 1e-3) / rms(random / self.sizes)
        self.velocity, self.age, self.stepped = weight * self.velocity + step, self.age + 1, True
        self.trust = 1.3 * self.trust if grows else self.trust**0.9
        self.seen.update(
            lags=int(lags),
            carried=int(self.carried),
            grows=int(grows),
            by_curvature=int(wanted > stable),
        )
        return step + weight * self.velocity + (wanted > stable) * random

    def drifts(self, size, slope, speed):
        loss = min(self.losses, default=0)
        late = size > 3 and loss < max(self.losses, default=0) / 10
        late = late and self.losses[-1] <= 1.1 * loss
        return late and slope * size < loss / 10 and speed > 3e-4 * size

    def measure(self, u, c, d, length, spike, trust, t, look):
        """Returns the step size of the look ahead, and the loss there if it was taken."""
        wary = trust > 2 or not self.stepped or self.span < 1e-3 / 2 or self.age == 0
        if not (wary or self.k < 10 or self.preconditioner.turns(self.k)):
            self.seen["spike" if spike else "unmeasured"] += 1
            if not spike:
                return t, None
        while True:
            loss, gradient = look(-t * d)
            changed = norm(c.T @ (gradient - u)) / norm(c.T @ u)
            plain = norm(self.sizes * (gradient - u)) / norm(self.sizes * u)
            if np.isfinite(loss) and (self.span or plain <= 1 / 16):
                break
            t /= 8
            self.seen["closer"] += 1
        self.span = self.span or min(t * length / (2 * plain), 0.01)
        self.curvature = max(changed / t, np.sqrt(changed / t * self.curvature))
        self.losses.append(loss)
        return t, loss

    def stages(self, size, u, own, c, t, near, look):
        if 1.2 * size * self.curvature <= 8 / 3:
            self.seen["shortened"] += 1.2 * size * self.curvature > 4 / 3
            size = min(size, 4 / 3 / 1.2 / self.curvature)
        limits = [8 / 3, *(limit(s, DAMPING) for s in range(2, MAX_STAGES)), np.inf]
        s = 1 + np.searchsorted(limits, 1.2 * size * self.curvature)
        self.seen[f"{s} stages"] += 1
        first = g = c.T @ u
        recurrence = list(weights(s, DAMPING))
        x, increment = 0, -recurrence[0][1] * size * g
        for j, (past, push) in enumerate([*recurrence[1:], (0, 0)], 1):
            x = x + increment
            if j == s and self.age > 0:
                break
            (loss, gradient), before = look(c @ x), g
            g = limited(c.T @ gradient, first, first * norm(own) / norm(u))
            self.seen["limited"] += not np.allclose(g, c.T @ gradient, equal_nan=True)
            if not np.isfinite(loss):
                return None
            following = past * increment - push * size * g
            if max(norm(increment), norm(following)) > t * norm(first):
                self.curvature = max(self.curvature, norm(g - before) / norm(increment))
                climbed = near is not None and loss + (u - own) @ c @ x > near + 1e-3 * abs(near)
                if climbed or norm(g) > 2 * norm(first):
                    return None
            increment = following
        return c @ x
