"""The algorithm of docs/gauss_newton.md in NumPy, by an SVD. It shares no code with the library."""

import numpy as np

from tests.library.automatic import plain_chebyshev, plain_kronecker

EPSILON = np.finfo(float).eps


class GaussNewton:
    """`counts` has the entries of each leaf. `reached` collects the rules that came into play."""

    def __init__(self, counts, total_steps, max_stages=6):
        self.counts, self.total_steps, self.max_stages = counts, total_steps, max_stages
        self.k, self.sigma, self.reached = -1, None, set()
        self.relative_shift, self.m, self.last = 1.0, 0, 0.0

    def update(self, w, residuals, jacobian):
        self.k, self.stages = self.k + 1, 0
        r = residuals(w)
        if not np.isfinite(r).all():
            self.reached.add("skip")
            return 0 * w
        if self.sigma is None:
            self.sigma = plain_kronecker.leaf_sizes(w, jacobian.T @ r, np.cumsum(self.counts)[:-1])
        q = np.sum((jacobian * self.sigma) ** 2, axis=0) ** (1 / 3)
        scale = self.sigma * np.sqrt(q.mean() / q)
        a, loss = jacobian * scale, r @ r
        usual = np.sum(a**2) / len(w)

        e = (residuals(w + EPSILON * w * np.sign(np.cos(np.arange(len(w)) ** 2))) - r) / 2
        rounding = e @ e + 2 * np.linalg.norm(e * r) + 4 * EPSILON * loss
        rise = loss - np.sum(residuals(w - self.last) ** 2)
        self.m = 16 if rise > 4 * rounding else max(self.m - int(rise < -4 * rounding), 0)
        gamma = 0.5 if self.m else 1.0
        late = np.clip((self.k / self.total_steps - 0.7) / 0.3, 0, 1)
        self.reached |= {"noisy" if self.m else "calm", "late" if late else "early"}

        shift = max(self.relative_shift, EPSILON**2) * usual
        u, s, vt = np.linalg.svd(a, full_matrices=False)

        def direction(r):
            return vt.T @ (s / (s**2 + 16 * shift) * (u.T @ r))

        rungs = np.array([direction(gamma * r)] * 5)
        for j in range(1, 5):
            w0, w1 = plain_chebyshev.omegas(12, 5.0)
            x, v = rungs[0], 0
            for momentum, weight in plain_chebyshev.weights(12, 5.0):
                soft = x - direction(a @ x)
                v = momentum * v - weight * (1 + w0) / w1 * (x - (1 - 4.0**-j) * soft - rungs[0])
                x = x + v
            rungs[j] = x

        def trial(j):
            """The loss, the move, and whether it passes."""
            x = first = -np.array([np.interp(j, range(5), column) for column in rungs.T])
            start, predicted = gamma**2 * loss, -gamma * r @ a @ first
            best, before = (np.inf, 0 * w, False), np.inf
            spurious = EPSILON * start**0.5 * np.linalg.norm(a * first)
            for stage in range(self.max_stages * int(predicted + EPSILON**1.5 * start >= spurious)):
                change, self.stages = residuals(w + scale * x) - r, self.stages + 1
                after = np.sum((gamma * r + change) ** 2)
                gain = (start - after + gamma * rounding) / (predicted + gamma * rounding)
                length = np.mean((scale * x / np.maximum(self.sigma, abs(w))) ** 2) ** 0.5
                long = length > (0.2 if len(r) < len(w) else 1)
                self.reached |= {"long"} if long else {"corrected"} if stage else set()
                if not after < before:
                    break
                if gain >= 0 and (not long or (gain >= 0.96 and stage == 0)):
                    best = after, scale * x, gain >= (0.96 if late else 0.1)
                if long or (best[2] and not late and not self.m):
                    break
                x, before = x - direction(change - a @ first), after
            return best

        deepest = 2 if self.m else 2 + min(np.log(shift / usual / EPSILON**2) / np.log(4), 2)
        j, depth, seen = 2, 0, []
        for stride in 0.5 ** np.arange(6):
            seen.append(trial(j))
            depth = j if seen[-1][2] else depth
            if depth == deepest:
                break
            j = min(j + stride, deepest) if seen[-1][2] else j - stride
        passed = [found for found in seen if found[2]]
        self.last = (passed[-1] if passed and not late else min(seen, key=lambda t: t[0]))[1]

        shift *= 1 / 4 if depth == deepest else 4.0 ** (2 - depth)
        least = loss / len(w) / (100 ** (1 - late) / self.total_steps**late) ** 2 if self.m else 0
        self.reached |= {"radius"} if least > shift else {"deeper"} if depth > 2 else set()
        self.relative_shift = max(shift, least) / usual
        return self.last
