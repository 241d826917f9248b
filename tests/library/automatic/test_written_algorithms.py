"""Whole runs, against plain NumPy versions of the algorithms in the manual."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests.library.automatic import plain_kronecker

UPDATES, INPUTS, OUTPUTS = 210, 3, 2
RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(INPUTS + 1, OUTPUTS))
START = np.append(0.3 * RNG.normal(size=INPUTS * OUTPUTS), [0.0, 0.0, 30.0])
BATCHES = RNG.normal(size=(UPDATES, 8, INPUTS)) * np.array([3, 1, 0.3])
NOISE = RNG.normal(size=(UPDATES, 8, OUTPUTS))


def evaluate(w, x, y, xp=np):
    """A layer's squared error under a gain. The loss ends where the gain is too large."""
    x = xp.concatenate([x, xp.ones((len(x), 1))], axis=1)
    out = x @ w[:-1].reshape(-1, OUTPUTS)
    gap, outside = w[-1] / 50 * out - y, xp.where(w[-1] > 200, xp.nan, 0)
    slopes = xp.append((w[-1] / 50 * x.T @ gap).ravel(), xp.sum(gap * out) / 50)
    return xp.sum(gap**2) / 2 + outside, slopes + outside


def as_tree(w):
    return {"kernel": w[:-3].reshape(INPUTS, OUTPUTS), "bias": w[-3:-1], "gain": w[-1]}


def as_vector(p):
    return jnp.concatenate([p["kernel"].ravel(), p["bias"], p["gain"][None]])


def compare(radius, rank, noise=0.0, trace=0.0, start=START, updates=UPDATES):
    """Returns the rules that were reached."""
    tx = so.srkcd_kronecker(updates, radius=radius, rank=rank)
    plain = plain_kronecker.Optimizer(updates, radius, TRUTH.shape, rank)

    @jax.jit
    def update(w, u, state, x, y):
        def loss(p):
            return evaluate(as_vector(p), x, y, jnp)[0]

        own = as_tree(evaluate(w, x, y, jnp)[1])
        move, state = tx.update(as_tree(u), state, as_tree(w), grad=own, value_fn=loss)
        return as_vector(move), state

    w, average, state = start, 0, tx.init(as_tree(start))
    for k, x in enumerate(BATCHES[:updates]):
        y = x @ TRUTH[:-1] + TRUTH[-1] + noise * NOISE[k] + (np.nan if k == 50 else 0)
        u = trace * average + evaluate(w, x, y)[1]
        average = np.nan_to_num(u)
        actual, state = update(w, u, state, x, y)
        expected = plain.update(w, u, lambda w, x=x, y=y: evaluate(w, x, y))
        np.testing.assert_allclose(
            actual, expected, 0, 1e-6 * np.abs(expected).max(), err_msg=f"update {k}"
        )
        assert optax.tree.get(state, "gradient_evaluations") == plain.gradients
        w = w + expected
    return {rule for rule, times in plain.seen.items() if times}


@pytest.mark.parametrize(
    ("options", "rules"),
    [
        (
            {"radius": 0.01, "rank": 3, "noise": 0.3},
            {"grows", "reversed", "unmeasured", "not finite", "1 stages"},
        ),
        (
            {"radius": 1.0, "rank": 0, "noise": 0.1},
            {"by_curvature", "2 stages", "3 stages", "4 stages"},
        ),
        ({"radius": 0.01, "rank": 0, "noise": 0.3, "trace": 0.9, "updates": 80}, {"lags"}),
        (
            {
                "radius": 0.01,
                "rank": 0,
                "start": np.append(TRUTH, 50.01),
                "noise": 1e-3,
                "updates": 40,
            },
            {"closer"},
        ),
        (
            {"radius": 0.01, "rank": 0, "start": np.append(0.1 * TRUTH, 190), "updates": 40},
            {"retreat", "rejected"},
        ),
    ],
    ids=["noise and a sketch", "stages", "behind momentum", "near the minimum", "at an edge"],
)
def test_kronecker(x64, options, rules):
    assert rules <= compare(**options)
