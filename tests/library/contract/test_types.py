import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests import support
from tests.library.contract.kinds import every_kind, every_kind_briefly, whole_step_kinds
from tests.support import assert_close
from tests.versions import enable_x64


def distance_to_two(params):
    """Well behaved in every dtype, and under strict promotion."""
    leaves = [
        x for x in map(jnp.asarray, jax.tree.leaves(params)) if jnp.issubdtype(x.dtype, jnp.inexact)
    ]
    gaps = [x - (2 + 1j if jnp.iscomplexobj(x) else 2) for x in leaves]
    return sum((jnp.sum((jnp.conj(g) * g).real.astype(float)) for g in gaps), jnp.zeros(()))


@every_kind
@pytest.mark.parametrize("double", [support.slow(False), True], ids=["x32", "x64"])
def test_a_tree_of_every_type_under_strict_promotion(kind, double):
    floats = ["float16", "bfloat16", "float32", "complex64"] + ["float64", "complex128"] * double
    with (
        enable_x64(double),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        params = {name: jnp.ones((2, 3), name) for name in floats}
        params |= {"scalar": jnp.float32(0), "empty": jnp.zeros((0, 2), "float32"), "none": None}
        params |= {"steps": jnp.arange(3, dtype="int32"), "flag": jnp.array(True)}
        tx = kind.build()
        grads = jax.grad(distance_to_two, allow_int=True)(params)
        assert grads["steps"].dtype == jax.dtypes.float0

        def update(params, state):
            return tx.update(grads, state, params, value_fn=distance_to_two)

        state = tx.init(params)
        chex.assert_trees_all_equal_shapes_and_dtypes(
            jax.eval_shape(update, params, state), (params, state)
        )
        final = kind.train(distance_to_two, params, 40)

    for name in floats:
        target = 2 + 1j if "complex" in name else 2
        tolerance = 20 * float(jnp.finfo(name).eps) if "16" in name else 0.01
        np.testing.assert_allclose(np.asarray(final[name], complex), target, atol=tolerance)
    assert final["steps"].tolist() == [0, 1, 2] and final["flag"] and final["none"] is None


@every_kind_briefly
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [support.slow("float16", 4e-3), ("bfloat16", 3e-2), ("float32", 1e-5), ("float64", 1e-12)],
)
def test_each_precision_follows_the_float64_step(x64, kind, dtype, tolerance):
    def loss(w):
        return support.bowl(w.astype("float64"))

    start = np.array([0.5, 0.0, 0.75])
    actual = kind.train(loss, jnp.asarray(start, dtype), 1)
    assert actual.dtype == dtype
    assert_close(actual.astype("float64"), kind.expected(loss, start, 1), tolerance)


@every_kind
@pytest.mark.parametrize("inject", [support.slow(False), True])
def test_complex_least_squares(kind, inject):
    matrix = np.array([[1, 0.3j], [0.2 - 0.1j, 0.8]], np.complex64)
    target = np.array([1 - 2j, 0.5j], np.complex64)
    tx = (optax.inject_hyperparams(kind.factory) if inject else kind.factory)(**kind.arguments)

    def loss(z):
        gap = matrix @ z - target
        return jnp.vdot(gap, gap).real

    start = jnp.zeros(2, "complex64")
    assert_close(
        kind.train(loss, start, 100, tx, pass_grad=True), np.linalg.solve(matrix, target), 1e-4
    )


@whole_step_kinds
@pytest.mark.slow
def test_a_complex_grad_may_be_conjugated_or_not(kind):
    tx, z = kind.build(), jnp.array([1 - 3j])
    raw = jax.grad(distance_to_two)(z)
    updates, _ = tx.update(raw.conj(), tx.init(z), z, value_fn=distance_to_two, grad=raw)
    assert_close(z + updates, kind.expected(distance_to_two, z, 1))


@every_kind
def test_python_scalars_and_empty_trees_under_cond(kind):
    tx = kind.build()
    for params in (0.5, {}):

        def run(carry):
            return support.step(tx, distance_to_two, *carry)

        carry = jax.lax.cond(True, run, lambda carry: carry, (params, tx.init(params)))
        assert jax.tree.structure(carry[0]) == jax.tree.structure(params)
        assert all(0.5 < x < 3.5 for x in jax.tree.leaves(carry[0]))
        chex.assert_tree_all_finite(carry)
