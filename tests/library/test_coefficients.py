import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srkcd_optax._stages.coefficients import stage_coefficients
from tests import references


def coefficients(stages, damping):
    return stage_coefficients(np.arange(1.0, stages + 1), float(stages), damping)


@given(st.integers(1, 200), st.floats(0, 100) | st.floats(0, 2e-3))
def test_match_high_precision_and_have_the_lemmas_signs(stages, damping):
    momentum, weight = coefficients(stages, damping)
    mu, nu = references.mu_and_nu(stages, damping)
    np.testing.assert_allclose(weight, mu, rtol=1e-12)
    np.testing.assert_allclose(-momentum, nu, rtol=1e-11)
    assert np.all(weight > 0) and np.all(-momentum[1:] < 0)


@pytest.mark.parametrize("damping", [0, 9e-4, 0.01, 2, 1e6, 1e30])
@pytest.mark.parametrize("stages", [2, 1000])
def test_float32_keeps_the_damping_and_does_not_overflow(stages, damping):
    momentum, weight = jax.jit(stage_coefficients)(
        jnp.arange(1.0, stages + 1), jnp.float32(stages), jnp.float32(damping)
    )
    mu, nu = references.mu_and_nu(stages, damping)
    np.testing.assert_allclose(weight, mu, rtol=2e-6)
    np.testing.assert_allclose(-momentum, nu, atol=2e-7)
