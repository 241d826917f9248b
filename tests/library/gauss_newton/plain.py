"""The algorithm of docs/gauss_newton.md in NumPy. It shares no code with the library."""

import numpy as np

from tests.library.automatic import plain_chebyshev, plain_kronecker

EPSILON = np.finfo(float).eps


class GaussNewton:
    """`counts` has the entries of each leaf. `reached` collects the rules that came into play."""

    def __init__(self, counts, total_steps, max_stages=19):
        self.counts, self.total_steps, self.max_stages = counts, total_steps, max_stages
        self.k, self.sigma, self.c, self.reached = -1, None, None, set()
        self.radius, self.streak = 1.0, 0

    def update(self, w, residuals, jacobian):
        self.k, self.stages = self.k + 1, 0
        r = residuals(w)
        if not np.isfinite(r).all():
            self.reached.add("skip")
            return 0 * w
        if self.sigma is None:
            self.sigma = plain_kronecker.leaf_sizes(w, jacobian.T @ r, np.cumsum(self.counts)[:-1])

        squares = np.sum((jacobian * self.sigma) ** 2, axis=0)
        squares /= squares.mean()
        self.c = squares if self.c is None else 0.9 * self.c + 0.1 * squares
        wide = len(r) < len(w)
        p = 1 / 4 if wide else 1 / 2
        scale = self.sigma * np.sqrt(np.mean(self.c**p) / self.c**p)
        a = jacobian * scale
        gram = a @ a.T if wide else a.T @ a
        shift = max(r @ r / (len(w) * self.radius**2), 1e-3 * EPSILON * np.mean(np.diag(gram)))
        added = np.diag(shift + 3 * np.sqrt(len(gram)) * EPSILON * np.diag(gram))

        def direction(r, stiff_only=False):
            z = np.linalg.solve(gram + added, r if wide else a.T @ r)
            if stiff_only and not wide:
                z = np.linalg.solve(gram + added, gram @ z)
            return scale * (a.T @ z if wide else z)

        left = np.clip((1 - self.k / self.total_steps) / 0.3, 0, 1)
        share = 0.1 + ((0.5 if wide and not self.streak else 1) - 0.1) * left
        self.reached.add("early" if left == 1 else "late")

        def loss(x):
            after = residuals(w + x)
            mispredicted = np.linalg.norm(after - r - jacobian @ x) > share * np.linalg.norm(r) / 5
            if wide and mispredicted and np.mean((x / self.sigma) ** 2) > 1 / 25:
                self.reached.add("stray")
                return np.inf
            return np.sum((after - (1 - share) * r) ** 2)

        best, useful = self.search(w, lambda w: residuals(w) - (1 - share) * r, direction, loss)
        full = useful == self.max_stages
        self.streak *= full
        success = (useful / self.max_stages) ** p
        shift *= 2 * 0.35**success * 0.7 ** min(self.streak, 10)
        self.radius = max(np.sqrt(r @ r / (len(w) * shift)), EPSILON**2)
        self.streak += full
        self.reached.add("streak" if self.streak > 1 else "no streak")
        return best

    def search(self, w, residuals, direction, loss):
        x, s, before = 0 * w, 1, np.inf
        seen = [(loss(x), 0, x)]

        def look():
            seen.append((loss(x), self.stages, x))

        while self.stages < self.max_stages:
            s = max(min(s, self.max_stages - self.stages - 1), 1)
            w0, w1 = plain_chebyshev.omegas(s, 1.0)
            length, v = (w0 + np.cos(np.pi / (2 * s))) / w1, 0
            for momentum, weight in plain_chebyshev.weights(s, 1.0):
                v = momentum * v - weight * length * direction(residuals(w + x))
                x, self.stages = x + v, self.stages + 1
            look()
            if self.stages < self.max_stages:
                x, self.stages = x - direction(residuals(w + x), True), self.stages + 1
                look()
            if not seen[-1][0] <= before or np.isinf(seen[-1][0]):
                self.reached.add("stop")
                break
            before, s = seen[-1][0], 2 * s
        _, useful, best = min((p for p in seen if p[0] <= seen[0][0]), key=lambda p: (p[0], -p[1]))
        if abs(seen[-1][0] - seen[0][0]) <= 16 * EPSILON * seen[0][0]:
            useful = self.max_stages
        self.reached.add({0: "reject", self.max_stages: "all stages"}.get(useful, "some stages"))
        return best, useful
