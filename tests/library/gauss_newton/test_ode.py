import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from tests.library.gauss_newton import fits


@pytest.mark.parametrize("times", [1, 12])
def test_an_ode_solver_with_only_a_reverse_mode(times):
    t = np.linspace(2, 0, times, endpoint=False, dtype=np.float32)[::-1]

    def misfit(rate, first):
        term, save = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.SaveAt(ts=t)
        found = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.02, first, saveat=save)
        return found.ys - first * np.exp(-0.7 * t)

    rate, _ = fits.train(so.least_squares(misfit), jnp.float32(2), jnp.array([1.0, 2.0]), 20)
    assert rate == pytest.approx(0.7, abs=1e-3)
