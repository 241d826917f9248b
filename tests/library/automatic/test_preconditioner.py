"""The parts of the Kronecker preconditioner, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Leaves
from srkcd_optax._kronecker import blocks, eigenbases, sketch
from srkcd_optax._kronecker.layout import Layout
from srkcd_optax._kronecker.preconditioner import Factor
from srkcd_optax._kronecker.rotation import Rotation
from tests.support import assert_close

LAYER = {"bias": np.zeros(3, np.float32), "kernel": np.zeros((4, 3), np.float32)}


def rotation_of(params, matrices=()):
    leaves = Leaves(params, params)
    bundles = Bundles.of(leaves.vector(params, ""), leaves.dtypes)
    return Rotation(list(matrices), Layout(blocks.arrange(leaves.described, 512, None)), bundles)


def orthogonal(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0].astype(np.float32)


def test_the_two_maps_are_a_matrix_and_its_transpose():
    rng = np.random.default_rng(0)
    rows, columns, directions = orthogonal(rng, 5), orthogonal(rng, 3), orthogonal(rng, 15)[:2]
    scales, factors = rng.uniform(0.5, 2, 15).astype(np.float32), np.float32([0.1, 0.5])
    found = sketch.Sketch(directions, factors, factors, np.zeros((sketch.BATCH, 15), np.float32))
    units = rng.uniform(0.5, 2, 15).astype(np.float32)
    factor = Factor(found, [scales], rotation_of(LAYER, [rows, columns]), [units])
    # The bias is the block's last row, and the vector's first three entries.
    turn = np.roll(np.kron(rows, columns), 3, axis=(0, 1))
    dense = (
        units[:, None] * turn * scales @ (np.eye(15) + directions.T * (factors - 1) @ directions)
    )
    maps = (factor.to_move, factor.from_gradient)
    actual = jax.jit(jax.vmap(lambda x: [f([x])[0] for f in maps], out_axes=1))(jnp.eye(15))
    assert_close(actual, [dense, dense.T])


def test_the_bases_are_the_eigenvectors_of_the_samples_covariances():
    samples = np.random.default_rng(0).normal(size=(10, 4, 3)).astype(np.float32)
    samples /= np.linalg.norm(samples, axis=(1, 2), keepdims=True)
    rotation = rotation_of(samples[0], [jnp.eye(4), jnp.eye(3)])

    @jax.jit
    def run():
        def learn(count, statistics):
            sample = [jnp.asarray(samples)[count]]
            return eigenbases.learn(statistics, rotation, sample, jnp.array(True), count)

        statistics = jax.lax.fori_loop(
            0, 10, learn, eigenbases.start([samples[0]], rotation.layout)
        )
        return rotation.layout.read(eigenbases.turn(statistics, rotation)[0].bases)

    for basis, spec in zip(run(), ("nij,nkj->ik", "nji,njk->ik"), strict=True):
        expected = np.linalg.eigh(np.einsum(spec, samples, samples))[1][:, ::-1]
        assert_close(np.abs(basis.T @ expected), np.eye(len(basis)), 1e-4)


def test_the_sketch_keeps_the_top_singular_vectors_in_the_new_coordinates():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(sketch.BATCH, 50)) * np.geomspace(1, 1e-3, 50)
    samples, stretch = samples.astype(np.float32), rng.uniform(1, 3, 50).astype(np.float32)
    empty = sketch.start(Leaves(stretch, stretch).described, 5, jnp.float32)
    renew = jax.jit(lambda s: sketch.renew(s, lambda row: stretch * row, 0.75))
    found = renew(empty._replace(samples=samples))
    units = samples / np.linalg.norm(samples, axis=1, keepdims=True)
    _, singular, expected = np.linalg.svd(units * stretch)
    assert_close(np.abs(found.directions[::-1] @ expected[:5].T), np.eye(5), 1e-3)
    assert_close(found.variances[::-1], singular[:5] ** 2 / np.sum(singular**2))
    assert np.all(renew(empty).factors == 1)


@pytest.mark.parametrize(("missed", "exponent"), [(0.3, 0.75), (0.03, 0.75), (0.03, 0.5)])
def test_a_direction_shrinks_by_its_variance_over_what_the_sketch_misses(missed, exponent):
    """Over the whole variance, it would stay stiff where the sketch misses little."""
    axes = np.eye(1 + sketch.BATCH, dtype=np.float32)
    samples = (1 - missed) ** 0.5 * axes[0] + missed**0.5 * axes[1:]
    known = sketch.Sketch(axes[:1], np.float32([1 - missed]), np.float32([1]), samples)
    found = sketch.renew(known, lambda row: row, exponent)
    share = (1 - missed) / (0.72 * (1 - missed) + 0.28)
    excess = share / (3e-4 * missed)
    np.testing.assert_allclose(found.factors**2, excess**-exponent, rtol=2e-3)


@pytest.mark.parametrize(
    ("params", "sides"),
    [
        ({"weight": (3, 3), "bias": (3,)}, [3, 4]),
        ({"kernel": (3, 3), "bias": (3,)}, [4, 3]),
        ([(2, 3), (3,), (3, 3), (3,)], [3, 3, 4, 3]),
        ({"one": {"kernel": (2, 3)}, "other": {"scale": (3,)}}, [2, 3, 3]),
        ({"kernel": (6, 2, 3), "bias": (2, 3)}, [6, 2, 3, 2, 3]),
        ({"kernel": (2, 2, 3), "bias": (2, 3)}, [2, 2, 3, 2, 3]),
        ({"kernel": (5, 2, 3), "bias": (3,)}, [5, 2, 3, 3]),
        ({"weight": (4, 1, 3), "bias": (4, 1)}, [4, 3, 4]),
        ({"kernel": (4, 2, 3), "bias": (4, 3)}, [3, 3]),
    ],
    ids=[
        "equinox",
        "flax",
        "list",
        "not siblings",
        "attention",
        "square attention",
        "convolution",
        "one channel",
        "stack",
    ],
)
def test_a_bias_joins_its_own_matrix_as_one_more_input(params, sides):
    params = jax.tree.map(jnp.zeros, params, is_leaf=lambda node: isinstance(node, tuple))
    assert [shape[-1] for shape in rotation_of(params).layout.shapes] == sides
