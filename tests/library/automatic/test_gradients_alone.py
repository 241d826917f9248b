"""Losses that `jax.grad` can differentiate, and forward mode cannot."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import srkcd_optax as so
from tests.library.automatic.each import each
from tests.support import assert_close, slow, train

TIMES = np.linspace(0, 2, 6, dtype=np.float32)
TRUTH = np.array([0.7, 2.0], np.float32)  # a decay rate, and the amount at the start


def misfit(amounts):
    return jnp.mean((amounts - TRUTH[1] * np.exp(-TRUTH[0] * TIMES)) ** 2)


def closed_form(w):
    return misfit(w[1] * jnp.exp(-w[0] * TIMES))


def through_diffrax(**options):
    @jax.jit  # to be traced once
    def loss(w):
        term, saveat = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
        solver = diffrax.Heun()
        return misfit(
            diffrax.diffeqsolve(
                term, solver, 0, 2, 0.04, w[1], w[0], saveat=saveat, max_steps=64, **options
            ).ys
        )

    return loss


def through_odeint(w):
    return misfit(odeint(lambda y, t, k: -k * y, w[1], TIMES, w[0], rtol=1e-5, atol=1e-5))


def _simulate(w):
    rate, amount = np.asarray(w)
    decay = np.exp(-rate * TIMES)
    return amount * decay, np.stack([-TIMES * amount * decay, decay])


def _on_host(w):
    return jax.pure_callback(_simulate, _simulate(TRUTH), w)


simulator = jax.custom_vjp(lambda w: _on_host(w)[0])
simulator.defvjp(_on_host, lambda jacobian, cotangent: (jacobian @ cotangent,))

LOSSES = {
    "diffrax": through_diffrax(),
    "backsolve": through_diffrax(adjoint=diffrax.BacksolveAdjoint()),
    "odeint": through_odeint,
    "callback": lambda w: misfit(simulator(w)),
}


@each
@pytest.mark.parametrize("name", [slow("diffrax"), slow("backsolve"), "odeint", "callback"])
def test_a_fit_finds_the_true_parameters(build, name):
    final, _ = train(build(2.0), LOSSES[name], jnp.array([1.5, 1.0]), 60, pass_grad=True)
    assert_close(final, TRUTH, 2e-3)


@pytest.mark.parametrize("name", ["odeint", "callback"])  # they fail at different times
def test_top_eigenvalue_falls_back_on_differences(name):
    loss, w = LOSSES[name], jnp.array([1.5, 1.0])
    dense = jax.hessian(closed_form)(w)
    found = jax.jit(lambda w: so.stability.top_eigenvalue(loss, w))(w)
    assert found == pytest.approx(np.linalg.eigvalsh(dense)[-1], rel=2e-3)


@pytest.mark.parametrize(
    ("loss", "w"),
    [
        (closed_form, [1.5, 1.0]),
        (closed_form, [0.0, 0.0]),
        (closed_form, [1e-9, -1e-9]),
        (lambda w: jnp.sum(jnp.exp(1e4 * w)), [1e-4, 2e-4]),
        (lambda w: -jnp.sum(jnp.log(w)), [1e-3, 1.0]),
        (lambda w: jnp.sum(jnp.cosh(w / 1e6)), [1e6, 3e6]),
        (lambda w: jnp.sum(w), [1.0, 2.0]),
    ],
    ids=["plain", "zero", "tiny", "steep", "near an edge", "large", "flat"],
)
def test_differences_find_their_own_span(loss, w):
    w = jnp.array(w)
    exact = np.linalg.eigvalsh(jax.hessian(loss)(w))[-1]
    found = so.stability.top_eigenvalue(loss, w, finite_differences=True)
    assert found == pytest.approx(exact, rel=2e-3, abs=0)


def test_top_eigenvalue_does_not_hide_a_fault_of_the_loss():
    with pytest.raises(ValueError, match="must return a scalar"):
        so.stability.top_eigenvalue(lambda w: w**2, jnp.ones(2))
