import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from experiments.common.soap import soap
from tests.support import assert_close


def updates(tx, gradients):
    def step(state, gradient):
        return tx.update(gradient, state)[::-1]

    return jax.lax.scan(step, tx.init(gradients[0]), gradients)[1]


def test_without_rotations_it_is_adam(x64):
    gradients = np.random.default_rng(0).normal(size=(8, 3, 4))
    found = updates(soap(0.1, 0.9, 0.99, interval=2, max_side=2), gradients)
    assert_close(found[1:], updates(optax.adam(0.1, 0.9, 0.99), gradients[1:]), 1e-5)
    np.testing.assert_array_equal(found[0], 0)


def test_on_gradients_with_fixed_singular_vectors_it_is_adam_on_the_singular_values(x64):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in "lr")
    values = rng.normal(size=(12, 3)) * [1.0, 1.1, 1.2]  # whose order changes
    found = updates(soap(0.1, 0.9, 0.7, interval=2), left * values[:, None] @ right.T)
    expected = updates(optax.adam(0.1, 0.9, 0.7), values[1:])
    assert_close(found[1:], left * np.asarray(expected)[:, None] @ right.T, 1e-5)


@pytest.mark.parametrize("vectors", [False, True])
def test_it_follows_a_rotation_of_the_gradients(x64, vectors):
    rng = np.random.default_rng(0)
    turn, gradients = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(9, 3, 3, 3))
    tx = soap(0.1, interval=3, rotate_vectors=vectors)
    assert_close(updates(tx, gradients @ turn), updates(tx, gradients) @ turn, 1e-6)
    first = updates(tx, jnp.asarray(gradients[:2, 0, 0]))[1]
    assert np.allclose(first, -0.1 * np.sign(gradients[1, 0, 0])) != vectors
