import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import srkcd_optax as so
from srkcd_optax import tableaus
from tests import references
from tests.support import Counted, assert_close, train


def loss(w):
    return jnp.sum(w**4) / 4 + jnp.sin(w[0] * w[1])


@pytest.mark.parametrize(
    ("tableau", "order"),
    [(tableaus.euler(), 1), (tableaus.midpoint(), 2), (tableaus.heun(), 2), (tableaus.rk4(), 4)],
)
def test_converges_to_scipys_gradient_flow_at_its_order(x64, tableau, order):
    start, gradient = jnp.array([1.0, 0.5]), jax.jit(jax.grad(loss))
    exact = solve_ivp(lambda t, w: -gradient(w), (0, 1), start, "DOP853", rtol=1e-13, atol=1e-13)
    coarse, fine = (
        np.linalg.norm(train(so.runge_kutta(1 / n, tableau), loss, start, n)[0] - exact.y[:, -1])
        for n in (64, 128)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)
    assert fine < 128.0**-order


@pytest.mark.parametrize(("stages", "damping"), [(1, 0.01), (3, 0.0), (12, 2.0), (20, 1.0)])
def test_the_rkc_tableau_gives_srkcds_iterates(x64, stages, damping):
    start, rate = jnp.array([1.0, 0.5]), 0.05 * stages**2
    actual, _ = train(so.runge_kutta(rate, tableaus.rkc(stages, damping)), loss, start, 3)
    assert_close(actual, train(so.srkcd(rate, stages, damping), loss, start, 3)[0], 1e-12)
    for _ in range(3):
        start = references.three_term_step(jax.grad(loss), start, rate, stages, damping)
    assert_close(actual, start, 1e-12)


def test_a_step_takes_one_gradient_a_stage():
    counted, w, tx = Counted(loss), jnp.ones(2), so.runge_kutta(0.1, tableaus.rk4())
    grads = counted.gradient(w)
    tx.update(grads, tx.init(w), w, grad=grads, grad_fn=counted.gradient)
    assert counted.count == 4


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([[0.5]], [1], r"implicit: a\[0, 0\]"),
        ([[0, 1], [0, 0]], [0.5, 0.5], r"implicit: a\[0, 1\]"),
        ([[], [1]], [0.5, 0.5], "rectangular"),
        ([[0, 0], [1, 0]], [1], "shapes are"),
        ([], [], "shapes are"),
        ([[0]], [np.nan], "finite"),
        ([[0]], [1j], "real numbers"),
    ],
)
def test_malformed_tableaus_are_refused(a, b, message):
    with pytest.raises(ValueError, match=message):
        tableaus.Tableau(a, b)


def test_a_tableau_is_an_immutable_value():
    weights = np.array([0.5, 0.5])
    tableau = tableaus.Tableau([[0, 0], [1, 0]], weights)
    weights[0] = 9
    assert len({tableau, tableaus.heun(), tableaus.midpoint()}) == 2
    with pytest.raises(ValueError, match="read-only"):
        tableau.a[0, 0] = 1
