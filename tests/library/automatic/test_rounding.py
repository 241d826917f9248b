"""A gradient with more rounding error than its dtype tells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import precision
from tests.library.automatic.each import each
from tests.support import assert_close, history, optimised_jit

TF32, BFLOAT16 = precision.BITS["TF32"], precision.BITS["bfloat16"]


compiled = optimised_jit(precision.train, static_argnums=(0, 1))


@functools.cache
def median(method, rate, bits, starts=9):
    ends = [compiled(method, 4000, rate, bits, start) for start in precision.starts(0, starts)]
    return np.median(ends, axis=0)


@pytest.mark.slow
def test_under_tf32_tuning_free_keeps_up_with_adam():
    (ours, rejected), (adams, _) = (
        median("srkcd_tuning_free", 0.0, TF32),
        median("Adam", 0.03, TF32),
    )
    assert rejected < 0.05 and ours < adams


@pytest.mark.parametrize("bits", [TF32, BFLOAT16])
@pytest.mark.slow
def test_adaptive_does_not_take_rounding_for_a_blow_up(bits):
    loss, rejected = median("srkcd_adaptive", 2.0, bits, 3)
    assert rejected < 0.05 and loss < 10 * median("srkcd_adaptive", 2.0, 23, 3)[0]


@each
def test_rounding_is_not_taken_for_curvature(build):
    rng = np.random.default_rng(0)
    matrix, solution = rng.normal(size=(60, 20)) / 60**0.5, rng.normal(size=(20, 1))
    matrix, targets = jnp.asarray(matrix), jnp.asarray(matrix @ solution)
    top = np.linalg.eigvalsh(matrix.T @ matrix)[-1]

    @jax.jit
    def run(bits):
        def loss(w):
            return jnp.sum((precision.matmul(matrix, w, bits) - targets) ** 2) / 2

        return history(build(5.0), loss, jnp.zeros((20, 1)), 300)

    for bits in (TF32, BFLOAT16):
        points, states = run(bits)
        assert_close(points[-1], solution, 20 * 2.0**-bits)
        assert states.curvature[150:].max() < 3 * top and states.rejections[-1] < 0.05 * 300
