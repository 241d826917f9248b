import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests import support
from tests.library.gauss_newton import fits
from tests.support import assert_close

W = np.array([0.5, -2.0], np.float32)
BATCH = {"wave": np.array([0.1, 0.7, 2.0], np.float32), "pair": {"a": np.ones((2, 2), np.float32)}}
LOSS = so.least_squares(
    {
        "wave": lambda w, x: jnp.exp(1j * w[0] * x) - 1,
        "pair": lambda w, example: {"all": w - example["a"], "first": w[0]},
    }
)
VALUES = {"wave": np.mean(2 - 2 * np.cos(W[0] * BATCH["wave"])), "pair": 0.25 + 9 + 0.25}


def test_it_is_the_weighted_sum_of_mean_squared_magnitudes():
    assert_close(LOSS.terms(W, BATCH), VALUES)
    assert_close(LOSS(W, BATCH), sum(VALUES.values()))
    assert_close(jax.jit(LOSS)(W, BATCH, {"wave": 3.0}), 3 * VALUES["wave"] + VALUES["pair"])
    assert np.isnan(jax.jit(LOSS)(W, BATCH, {"wave": -1.0}))


def test_squares_of_half_precision_residuals_do_not_overflow():
    assert (
        so.least_squares(lambda w, x: w * x)(jnp.float16(2), jnp.full(3, 512, "float16")) == 2**20
    )


def test_any_optimizer_takes_it():
    best, _ = fits.train(fits.LOSS, fits.START, fits.DATA, 1500, optax.adam(0.01))
    assert_close(best, fits.best_decay(), 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: so.least_squares({}), "no terms"),
        (lambda: so.least_squares({"a": 1.0}), "'a' must be a function"),
        (lambda: LOSS(W, BATCH["wave"]), r"dict with the keys \['wave', 'pair'\]"),
        (lambda: LOSS(W, {"wave": W}), r"does not match the terms.*has \['wave'\]"),
        (lambda: LOSS(W, BATCH | {"edge": W}), "does not match the terms"),
        (lambda: LOSS(W, BATCH | {"wave": W[:0]}), "'wave' is empty: its batch"),
        (lambda: LOSS(W, BATCH | {"wave": None}), r"'wave' is empty.*jnp.zeros\(1\)"),
        (lambda: LOSS(W, BATCH | {"wave": 1.0}), "leading axis of examples"),
        (lambda: LOSS(W, BATCH | {"wave": (W, W[:1])}), "same leading axis"),
        (lambda: LOSS(W, BATCH, {"waves": 1.0}), "weights must be a dict"),
        (lambda: LOSS(W, BATCH, {"wave": -1.0}), "'wave''s weight must be finite and at least 0"),
        (lambda: so.least_squares(lambda w, x: None)(W, W), "returned no residuals"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"value_fn": support.quadratic(1.0)}, r"(?s)must be a least_squares.*ONE example"),
        ({"grad_fn": lambda w: w}, "must be a least_squares"),
        ({"value_fn": lambda w: 2 * LOSS(w, BATCH)}, "as it is.*weights="),
        ({"value_fn": lambda w: w @ w + LOSS(w, BATCH)}, "one more term"),
        ({"value_fn": lambda w: jnp.log(LOSS(w, BATCH))}, "as it is"),
        ({"value_fn": lambda w: LOSS(w, BATCH).mean()}, "as it is"),
        ({"value_fn": lambda w: (LOSS(w, BATCH), w)}, "has_aux=True"),
        ({"value_fn": lambda w: LOSS(w, BATCH | {"wave": w})}, "depend on the parameters"),
        ({"value_fn": lambda w: LOSS(w, BATCH, {"wave": w[0]})}, "depend on the parameters"),
        ({"value_fn": LOSS}, "missing a required argument: 'batch'"),
    ],
)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_value_fn_that_hides_or_changes_the_residuals_is_refused(transform, extra, message):
    tx = so.srkcd_gauss_newton(10)
    with pytest.raises((TypeError, ValueError), match=message):
        transform(lambda w: tx.update(w, tx.init(w), w, **extra))(W)
    assert_close(LOSS(W, BATCH), sum(VALUES.values()))
