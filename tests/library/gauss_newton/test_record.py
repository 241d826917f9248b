"""The residuals are found behind whatever returns the loss unchanged."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from tests import support
from tests.library.gauss_newton import fits
from tests.library.gauss_newton.fits import DATA, LOSS, START
from tests.support import assert_close


def with_metrics(params, batch):
    value = LOSS(params, batch)
    return value, {"rmse": jnp.sqrt(value), "again": LOSS(params, batch, 2.0)}


@pytest.mark.parametrize(
    ("value_fn", "has_aux"),
    [
        (jax.checkpoint(LOSS), False),
        (jax.jit(jax.checkpoint(jax.jit(LOSS))), False),
        (eqx.filter_jit(LOSS), False),
        (lambda params, batch: jax.jit(lambda x: x)(LOSS(params, batch)), False),
        (with_metrics, True),
        (jax.jit(with_metrics), True),
    ],
    ids=["checkpoint", "nested", "filter_jit", "handed through", "aux", "jitted aux"],
)
def test_wrappers_give_the_same_update(value_fn, has_aux):
    tx, grads = so.srkcd_gauss_newton(10, has_aux=has_aux), jax.grad(LOSS)(START, DATA)

    @jax.jit
    def update(grads, params):
        return tx.update(grads, tx.init(params), params, value_fn=value_fn, batch=DATA)[0]

    assert_close(
        optax.apply_updates(START, update(grads, START)), fits.train(LOSS, START, DATA, 1)[0]
    )


def test_optimistix_drives_it():
    solver = optimistix.OptaxMinimiser(so.srkcd_gauss_newton(100), rtol=1e-5, atol=1e-5)
    found = optimistix.minimise(LOSS, solver, jax.tree.map(jnp.asarray, START), DATA)
    assert_close(found.value, fits.best_decay(), 1e-3)


def test_a_scan_before_the_loss_stays_a_scan():
    squares, tx = so.least_squares(lambda ys, i: ys[i] - 2 * 0.9**i), so.srkcd_gauss_newton(200)

    def loss(length):
        def orbit(w):
            return jax.lax.scan(lambda y, _: (y * w[1], y), w[0], length=length)[1]

        return lambda w: squares(orbit(w), jnp.arange(length))

    def lines(length):
        step = jax.make_jaxpr(lambda w: support.step(tx, loss(length), w, tx.init(w)))
        return str(step(jnp.ones(2))).count("\n")

    assert lines(100) < 1.05 * lines(10)
    assert_close(support.train(tx, loss(10), jnp.ones(2), 20)[0], np.array([2, 0.9]))


def test_the_loss_can_be_transformed_like_any_other():
    def plain(params):
        return jnp.mean(fits.decay(params, DATA) ** 2)

    def ours(params):
        return LOSS(params, DATA)

    many = jax.tree.map(lambda x: np.float32([x, 2 * x]), START)
    for transform in (jax.hessian, jax.jacfwd, lambda f: jax.grad(jax.checkpoint(f)), lambda f: f):
        assert_close(*(jax.vmap(transform(jax.jit(f)))(many) for f in (ours, plain)))


RNG = np.random.default_rng(0)
STATES, REWARDS = np.float32(RNG.normal(size=(30, 4))), np.float32(RNG.normal(size=30))
WALK = {"now": STATES, "next": np.roll(STATES, -1, 0), "reward": REWARDS}


def difference(pair, step):
    return step["now"] @ pair[0] - step["reward"] - 0.9 * step["next"] @ pair[1]


def stopped(w, step):
    return difference((w, jax.lax.stop_gradient(w)), step)


@pytest.mark.parametrize(
    "loss",
    [
        so.least_squares(stopped),
        so.least_squares(jax.jit(stopped)),
        lambda w, batch: so.least_squares(difference)((w, jax.lax.stop_gradient(w)), batch),
    ],
    ids=["inside", "jitted", "outside"],
)
def test_with_stop_gradient_it_ends_where_the_gradient_is_zero(loss):
    best = np.linalg.solve(STATES.T @ (STATES - 0.9 * WALK["next"]), STATES.T @ REWARDS)
    assert_close(fits.train(loss, jnp.zeros(4), WALK, 60)[0], best, 1e-3)


TWO = so.least_squares({"on": lambda w, x: w * x - 1, "off": lambda w, x: w * x - 1})


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    "examples", [np.float32([np.nan, np.inf]), np.zeros(0, "f")], ids=["nan", "empty"]
)
def test_a_term_of_weight_zero_is_off(examples, traced):
    batch = {"on": np.float32([0.5]), "off": examples}

    def run(weight):
        def loss(w):
            return TWO(w, batch, {"off": weight})

        fitted, _ = support.train(so.srkcd_gauss_newton(100), loss, jnp.zeros(()), 10)
        return *jax.value_and_grad(loss)(0.0), fitted

    assert_close(jax.jit(run, static_argnums=() if traced else 0)(0.0), (1.0, -1.0, 2.0))
    assert np.isnan(jax.jit(TWO)(0.0, batch, {"off": 1.0}))


def test_with_every_term_off_nothing_moves():
    def loss(w):
        return TWO(w, {"on": np.ones(1), "off": np.ones(1)}, {"on": 0, "off": 0})

    assert support.train(so.srkcd_gauss_newton(10), loss, jnp.float32(3), 2)[0] == 3


def test_a_weight_of_zero_still_has_its_derivative():
    batch = {"on": np.float32([0.5]), "off": np.float32([3.0])}
    assert jax.grad(lambda weight: TWO(1.0, batch, {"off": weight}))(0.0) == 4


@pytest.mark.parametrize(
    "tx",
    [so.srkcd_gauss_newton(60), so.srkcd_kronecker(60), support.slow(so.srkcd_tuning_free())],
    ids=["gauss_newton", "kronecker", "tuning_free"],
)
def test_without_axis_name_the_replicas_losses_add_up(tx):
    loss, x = so.least_squares(lambda w, x: w - x), np.arange(16, dtype=np.float32) / 10

    def step(carry, x):
        value, grads = jax.value_and_grad(loss)(carry[0], x, 1 / 8)
        extra = {"grad": grads, "value": value, "value_fn": loss, "batch": x, "weights": 1 / 8}
        updates, state = tx.update(grads, carry[1], carry[0], **extra)
        return carry[0] + updates, state

    w = jnp.zeros(())
    w, _ = support.repeated(60, support.data_parallel(step, (P(), P("data"))), (w, tx.init(w)), x)
    assert_close(w, x.mean(), 1e-3)
