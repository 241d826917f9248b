import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import srkcd_optax as so
from srkcd_optax import stability
from tests import references
from tests.support import quadratic, train

stage_counts, dampings = st.integers(1, 150), st.floats(0, 20)


@given(stage_counts, dampings)
def test_limit_and_its_inverse(stages, damping):
    limit = stability.limit(stages, damping)
    assert limit == pytest.approx(references.limit(stages, damping), rel=1e-12)
    assert stability.min_stages(limit, damping) == stages
    assert stability.min_stages(limit * (1 + 1e-9), damping) == stages + 1


def test_arrays_and_tracers():
    stages = np.array([1, 2, 30, 1000])
    limits = np.array([references.limit(int(s), 0.01) for s in stages])
    np.testing.assert_allclose(stability.limit(stages), limits, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(stability.limit)(stages), limits, rtol=1e-6)
    np.testing.assert_array_equal(jax.jit(stability.min_stages)(limits * 0.9999), stages)
    assert stability.min_stages(0) == 1 and jax.jit(stability.min_stages)(1e30) == 10_000


@given(stage_counts, dampings, st.floats(-1.01, 0.01), st.floats(-1, 1))
def test_polynomial_in_the_complex_plane(stages, damping, share, height):
    z = complex(share * references.limit(stages, damping), height)
    expected = references.polynomial([z], stages, damping)[0]
    assert stability.polynomial(z, stages, damping) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("z", [np.linspace(-50, 1, 9), np.array([-3 + 1j, -20 - 0.5j])])
def test_polynomial_under_jit(z):
    actual = jax.jit(stability.polynomial)(z, 5, 0.01)
    np.testing.assert_allclose(actual, references.polynomial(z, 5, 0.01), atol=2e-5)
    assert jax.grad(stability.polynomial)(0.0, 5, 0.0) == pytest.approx(1)


@pytest.mark.parametrize(("low", "high", "damping"), [(1, 1, 1.17), (0.1, 50, 1.17), (2, 2e4, 5)])
def test_rkcd_contracts_every_component(x64, low, high, damping):
    rate, stages, _, contraction = stability.rkcd_settings(low, high, damping)
    assert contraction == pytest.approx(float(1 / references.omegas(stages, damping)[2][-1]))
    loss = quadratic(np.linspace(low, high, 200))
    factors, _ = train(so.srkcd(rate, stages, damping), loss, jnp.ones(200), 1)
    assert np.abs(factors).max() == pytest.approx(contraction, rel=1e-8)


def test_rkcd_settings_can_be_traced_and_swept():
    def factor(low, high):
        rate, stages, damping, contraction = stability.rkcd_settings(low, high)
        loss = quadratic(jnp.linspace(low, high, 200))
        factors, _ = train(so.srkcd(rate, stages, damping), loss, jnp.ones(200), 1)
        return jnp.abs(factors).max(), contraction, stages

    bounds = np.float32([[1, 1], [0.1, 50], [2, 2e3], [2, 1], [0, 1], [1e-12, 1]])
    measured, contractions, stages = jax.jit(jax.vmap(factor))(*bounds.T)
    known = [stability.rkcd_settings(*pair) for pair in bounds[:3].tolist()]
    assert stages.tolist() == [settings.stages for settings in known] + [1, 1, 1]
    for found in (measured, contractions):
        np.testing.assert_allclose(found, [s.contraction for s in known] + [np.nan] * 3, rtol=1e-3)


def test_the_hybrid_is_always_just_stable_and_ends_as_sgd():
    rate = optax.exponential_decay(2.0, 10, 0.4)
    schedule = stability.stage_schedule(rate, curvature=100.0)
    counts = jax.vmap(schedule)(jnp.arange(70)).tolist()
    for step, stages in enumerate(counts):
        assert 100 * rate(step) <= references.limit(stages, 0.01)
        assert stages == 1 or 100 * rate(step) > references.limit(stages - 1, 0.01)
    assert counts[0] == 11 and counts[-1] == 1
    final, _ = train(so.srkcd(rate, schedule), quadratic(np.array([1.0, 100.0])), jnp.ones(2), 70)
    assert np.abs(final).max() < 1e-4


@pytest.mark.parametrize(
    "call",
    [
        lambda: stability.limit(0),
        lambda: stability.limit([2, 2.5]),
        lambda: stability.polynomial(-1.0, 3, -1.0),
        lambda: stability.min_stages(-1.0),
        lambda: stability.min_stages(np.nan),
        lambda: stability.min_stages(1e12),
        lambda: stability.rkcd_settings(2.0, 1.0),
        lambda: stability.rkcd_settings(0.0, 1.0),
        lambda: stability.rkcd_settings(1e-12, 1.0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match=r"stages|damping|curvature"):
        call()


@pytest.mark.parametrize(
    "spectrum",
    [
        np.linspace(0.1, 5, 40),
        np.linspace(-50, 2, 40),
        np.linspace(-9, -3, 40),
        np.append(np.ones(39), 1.5),
        np.zeros(40),
        np.array([7.0]),
    ],
    ids=["positive", "indefinite", "negative", "nearly flat", "zero", "scalar"],
)
def test_top_eigenvalue_of_a_known_spectrum(spectrum):
    axes, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(spectrum),) * 2))
    top = stability.top_eigenvalue(lambda w: quadratic(spectrum)(axes @ w), jnp.ones(len(spectrum)))
    assert top == pytest.approx(spectrum.max(), rel=1e-4)


def test_top_eigenvalue_of_a_network_matches_a_dense_solver_under_jit():
    rng = np.random.default_rng(1)
    params = {"in": rng.normal(size=(3, 4)), "out": (rng.normal(size=4), 0.5)}
    x = rng.normal(size=(10, 3))

    def loss(p, x):
        return jnp.mean((jnp.tanh(x @ p["in"]) @ p["out"][0] + p["out"][1] - 1) ** 2)

    flat, unravel = ravel_pytree(params)
    dense = np.linalg.eigvalsh(jax.jit(jax.hessian(lambda w: loss(unravel(w), x)))(flat))
    top = jax.jit(lambda p: stability.top_eigenvalue(loss, p, x=x))({**params, "steps": 3})
    assert dense[0] < 0 and top == pytest.approx(dense[-1], rel=1e-4)
