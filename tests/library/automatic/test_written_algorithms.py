"""Whole runs, against plain NumPy versions of the algorithms in the manual."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from tests.library.automatic import plain_checked_step, plain_kronecker, plain_tuning_free

UPDATES, INPUTS, OUTPUTS = 210, 3, 2
RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(INPUTS + 1, OUTPUTS))
START = np.append(0.3 * RNG.normal(size=INPUTS * OUTPUTS), [0.0, 0.0, 30.0])
AT_THE_EDGE = np.append(0.1 * TRUTH, 190)
BATCHES = RNG.normal(size=(UPDATES, 8, INPUTS)) * np.array([3, 1, 0.3])
NOISE = RNG.normal(size=(UPDATES, 8, OUTPUTS))

Layer = collections.namedtuple("Layer", ["kernel", "bias", "gain"])


def layer(w, x, y, xp=np):
    """A layer's squared error under a gain. The loss ends where the gain is too large."""
    x = xp.concatenate([x, xp.ones((len(x), 1))], axis=1)
    out = x @ w[:-1].reshape(-1, OUTPUTS)
    gap, outside = w[-1] / 50 * out - y, xp.where(w[-1] > 200, xp.nan, 0)
    slopes = xp.append((w[-1] / 50 * x.T @ gap).ravel(), xp.sum(gap * out) / 50)
    return xp.sum(gap**2) / 2 + outside, slopes + outside


def valley(w, x, y, xp=np, steepness=1e4):
    """Rosenbrock's, in nine dimensions. The batch only says whether it is NaN."""
    gap, spoilt = w[1:] - w[:-1] ** 2, 0 * xp.sum(y)
    slopes = xp.append(w[:-1] - 1 - 2 * steepness * gap * w[:-1], 0) + steepness * xp.append(0, gap)
    return (steepness * gap @ gap + xp.sum((w[:-1] - 1) ** 2)) / 2 + spoilt, slopes + spoilt


def as_tree(w):
    return Layer(w[:-3].reshape(INPUTS, OUTPUTS), w[-3:-1], w[-1])


def as_vector(p):
    return jnp.concatenate([p.kernel.ravel(), p.bias, p.gain.ravel()])


def batches(updates, noise=0.0, fresh=UPDATES, spoilt=50):
    """After so many `fresh` batches, the last is repeated."""
    for k in range(updates):
        x, error = BATCHES[min(k, fresh)], noise * NOISE[min(k, fresh)]
        yield x, x @ TRUTH[:-1] + TRUTH[-1] + error + (np.nan if k == spoilt else 0)


def compare(
    tx,
    plain,
    data,
    *,
    evaluate=layer,
    start=START,
    chain=None,
    after=1,
    tolerance=1e-6,
    tree=as_tree,
):
    """Returns the rules that were reached.

    `chain` makes the incoming update from the gradient, the parameters and the last one.
    The update is multiplied by `after`.
    """

    @jax.jit
    def update(w, u, state, x, y):
        def loss(p):
            return evaluate(as_vector(p), x, y, jnp)[0]

        own = tree(evaluate(w, x, y, jnp)[1])
        move, state = tx.update(tree(u), state, tree(w), grad=own, value_fn=loss)
        return as_vector(move), state

    w, u, state = start, 0, tx.init(tree(start))
    for k, (x, y) in enumerate(data):
        gradient = evaluate(w, x, y)[1]
        u = gradient if chain is None else chain(gradient, w, np.nan_to_num(u))
        actual, state = update(w, u, state, x, y)
        expected = plain.update(w, u, functools.partial(evaluate, x=x, y=y))
        np.testing.assert_allclose(
            actual, expected, 0, tolerance * np.abs(expected).max(), err_msg=f"update {k}"
        )
        assert state.gradient_evaluations == plain.gradients, f"update {k}"
        w = w + after * expected
    return {rule for rule, times in plain.seen.items() if times}


def clipped(gradient, w, last):
    return np.clip(gradient, -0.5, 0.5)


def kronecker(updates, noise=0.0, radius=0.01, rank=0, **options):
    tx = so.srkcd_kronecker(updates, radius=radius, rank=rank)
    plain = plain_kronecker.Optimizer(updates, radius, TRUTH.shape, rank)
    return compare(tx, plain, batches(updates, noise), **options)


@pytest.mark.usefixtures("x64")
class TestKronecker:
    def test_with_noise_and_a_sketch(self):
        rules = {"grows", "reversed", "unmeasured", "bad batch", "1 stages"}
        assert rules <= kronecker(UPDATES, 0.3, rank=3)

    def test_with_stages(self):
        rules = {"by_curvature", "shortened", "2 stages", "3 stages", "4 stages", "spike", "waits"}
        assert rules <= kronecker(UPDATES, 0.1, radius=3.0) | kronecker(UPDATES, 0.1, radius=4.0)

    @pytest.mark.parametrize("is_network", [False, True])
    def test_on_one_noisy_batch(self, is_network):
        """With two axes to its gain, the layer counts as a network."""

        def tree(w):
            return as_tree(w)._replace(gain=w[-1].reshape(1, 1) if is_network else w[-1])

        tx, data = so.srkcd_kronecker(UPDATES, rank=0), batches(90, 0.3, fresh=0, spoilt=None)
        plain = plain_kronecker.Optimizer(UPDATES, 0.01, TRUTH.shape, 0, is_network)
        assert ("drifts" in compare(tx, plain, data, start=0.3 * START, tree=tree)) == is_network

    def test_behind_momentum(self):
        assert "lags" in kronecker(80, 0.3, chain=lambda g, w, last: g + 0.9 * last)

    def test_behind_clipping(self):
        assert "limited" in kronecker(40, 0.1, radius=1.0, chain=clipped)

    def test_before_a_chain_that_carries_it_on(self):
        assert "carried" in kronecker(60, 0.3, after=2)

    @pytest.mark.parametrize(("unit", "position"), [(1e4, 0), (1, 1e6)])
    def test_in_raw_units(self, unit, position):
        """One weight has small units, or the gain is the position of something narrow."""
        units, shift = np.append(unit, np.ones(8)), np.append(np.zeros(8), position)

        def raw(w, x, y, xp=np):
            loss, gradient = layer(units * (w - shift), x, y, xp)
            return loss, units * gradient

        start = START / units + shift
        first = start, raw(start, *next(batches(1)))[1], [6, 8]
        assert min(plain_kronecker.capped_sizes(*first) / plain_kronecker.leaf_sizes(*first)) < 0.1
        kronecker(10, 0.3, evaluate=raw, start=start)

    def test_near_the_minimum(self):
        assert "closer" in kronecker(40, 1e-3, start=np.append(TRUTH, 50.01))

    def test_at_an_edge(self):
        assert {"retreat", "rejected"} <= kronecker(40, start=AT_THE_EDGE)


def adaptive(data, learning_rate, max_stages=100, **options):
    """The state keeps six digits of the eigenvector."""
    tx = so.srkcd_adaptive(learning_rate, max_stages=max_stages)
    plain = plain_checked_step.Adaptive(learning_rate, max_stages)
    return compare(tx, plain, data, tolerance=1e-4, **options)


@pytest.mark.usefixtures("x64")
class TestAdaptive:
    def test_with_noise(self):
        assert {"stages", "blow-up", "bad batch"} <= adaptive(batches(70, 0.3), 3.0)

    def test_in_a_valley(self):
        assert "distorted" in adaptive(batches(70), 1.0, 8, evaluate=valley, start=START / 30)

    def test_behind_weight_decay(self):
        rules = adaptive(batches(40, fresh=0), 1.0, chain=lambda g, w, last: g + 30 * w)
        assert {"decay"} <= rules

    def test_behind_a_factor(self):
        assert "shortened" in adaptive(batches(40, fresh=0), 1.0, chain=lambda g, w, last: 5 * g)

    def test_behind_clipping(self):
        assert "limited" in adaptive(batches(20, 0.3), 3.0, chain=clipped)

    def test_at_an_edge(self):
        rules = adaptive(batches(40), 1e3, start=np.append(0.1 * TRUTH, 199.9999), after=2)
        assert {"not finite", "step back"} <= rules


def tuning_free(data, **options):
    return compare(so.srkcd_tuning_free(), plain_tuning_free.TuningFree(), data, **options)


@pytest.mark.usefixtures("x64")
class TestTuningFree:
    def test_with_noise_that_ends(self):
        rules = {"unchecked", "clipped", "noisy check", "bad batch"}
        assert rules <= tuning_free(batches(UPDATES, 0.3, fresh=100))

    def test_in_a_valley(self):
        rules = {"plane", "kept", "dropped", "beyond the radius"}
        assert rules <= tuning_free(batches(70), evaluate=valley, start=START / 30)

    def test_before_a_chain_that_carries_it_on(self):
        assert {"carried", "unchecked"} <= tuning_free(batches(40, 0.3), after=1.5)

    def test_with_a_parameter_that_hardly_counts(self):
        def faint(w, x, y, xp=np):
            units = np.append(np.ones(8), 1e-7)
            loss, gradient = valley(units * w, x, y, xp, steepness=1.0)
            return loss, units * gradient

        assert "floored" in tuning_free(batches(12), evaluate=faint, start=START / 30)

    def test_at_kinks(self):
        def kinks(w, x, y, xp=np):
            rounded = xp.sqrt(w**2 + 1e-4)
            return xp.sum(rounded), w / rounded

        assert "no descent" in tuning_free(batches(10), evaluate=kinks, start=START / 30)

    def test_beside_a_cliff(self):
        def cliff(w, x, y, xp=np):
            rise = xp.tanh(100 * (w[-1] - 0.5))
            loss = xp.sum((w - 1) ** 2) / 2 + 50 * (1 + rise)
            return loss, w - 1 + xp.append(np.zeros(8), 5000 * (1 - rise**2))

        assert "climbed" in tuning_free(batches(4), evaluate=cliff, start=np.append(START[:8], 0))

    def test_with_an_inexact_gradient(self):
        """Ripples stand for rounding. Both start with a resolution that lets them show."""

        def rippled(w, x, y, xp=np):
            loss, gradient = layer(w, x, y, xp)
            return loss - 1e-8 * xp.sum(xp.cos(1e4 * w)), gradient + 1e-4 * xp.sin(1e4 * w)

        tx, plain = so.srkcd_tuning_free(), plain_tuning_free.TuningFree()
        plain.r, guess = 3e-4, as_tree(np.full(9, 1e-4))
        primed = type(tx)(lambda params: tx.init(params)._replace(probe=guess), tx.update)
        compare(primed, plain, batches(8, 0.3, fresh=0), evaluate=rippled)
        assert plain.r > 1e-7

    def test_on_a_valleys_floor(self):
        floor = 0.9 ** (2.0 ** np.arange(9))
        assert "leap" in tuning_free(batches(20), evaluate=valley, start=floor)

    def test_behind_weight_decay(self):
        rules = tuning_free(batches(20, fresh=0), chain=lambda g, w, last: g + 30 * w)
        assert {"overshot"} <= rules

    def test_behind_a_factor(self):
        assert "shortened" in tuning_free(batches(10, fresh=0), chain=lambda g, w, last: 5 * g)
