"""Small pieces of the engine that no run would show to be wrong."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srkcd_optax import _adaptive
from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._stages import directions, trees


def test_bundles_join_small_leaves_of_one_dtype_and_split_them_again():
    shapes = [(2, 3), (200, 100), (), (0,), (4,)]
    dtypes = [jnp.dtype(name) for name in ("float32",) * 4 + ("bfloat16",)]
    vector = [jax.random.normal(jax.random.key(i), shape) for i, shape in enumerate(shapes)]
    bundles = Bundles.of(vector, dtypes)
    joined = bundles.join(vector)
    assert sorted(leaf.size for leaf in joined) == [4, 7, 20000]
    chex.assert_trees_all_equal(bundles.split(joined), vector)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_packing_keeps_two_digits_of_both_vectors(x64, dtype):
    sizes = np.logspace(-25, 25, 500)
    front, back = (sizes * jax.random.normal(jax.random.key(i), (500,), dtype) for i in (0, 1))
    front, back = front.astype(dtype), back[::-1].astype(dtype)
    packed = _adaptive._pack_both([front], [back])
    np.testing.assert_allclose(packed[0], front, rtol=1e-2)
    np.testing.assert_allclose(_adaptive._unpacked(packed)[0], back, rtol=1e-2)


def test_directions_are_uniform_unrelated_and_blind_to_the_split_into_leaves():
    whole, other = (directions.uniform_like(seed, jnp.zeros(10000)) for seed in (0, 1))
    np.testing.assert_allclose(np.sort(whole), np.linspace(-1, 1, 10000), atol=0.04)
    assert np.abs(np.corrcoef([whole, other, np.roll(whole, 1)]) - np.eye(3)).max() < 0.04
    pieces = directions.uniform_like(0, [jnp.zeros((30, 100)), jnp.zeros(7000)])
    np.testing.assert_array_equal(np.concatenate([p.ravel() for p in pieces]), whole)


@pytest.mark.parametrize("size", [0.0, 1e-36, 1.0, 1e37])
def test_the_norm_at_any_scale(size):
    found = trees.norm([jnp.float32(3 * size), jnp.array([4 * size])])
    assert found == pytest.approx(5 * size, rel=1e-6, abs=0)


def test_the_norm_of_a_constant_zero_is_zero_under_jit():
    assert jax.jit(lambda: trees.norm([jnp.zeros(())]))() == 0


@pytest.mark.parametrize("devices", [1, 8])
def test_sums_that_are_taken_together(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    rng, shapes = np.random.default_rng(0), [(), (0, 3), (3, 0), (70,), (40, 50), (2, 3, 4)]
    terms = [[rng.uniform(size=shape) for shape in shapes] for _ in range(3)]
    found = jax.jit(lambda given: trees.totals(*given))(terms)
    np.testing.assert_allclose(found, [sum(map(np.sum, tree)) for tree in terms], rtol=1e-6)
