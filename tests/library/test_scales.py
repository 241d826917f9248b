import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from optax import projections
from scipy import linalg

import srkcd_optax as so
from tests import references, support
from tests.library.test_project import BOX, START, least_squares, solution, squares
from tests.support import CURVATURES, assert_close, bowl
from tests.versions import as_pure

FIXED = functools.partial(so.srkcd, 2.5, 5, 1.0)
ADAPTIVE = functools.partial(so.srkcd_adaptive, 2.5)
each = pytest.mark.parametrize("build", [FIXED, ADAPTIVE], ids=["srkcd", "adaptive"])
PARAMS = {"a": {"x": jnp.ones(2), "y": jnp.ones(())}, "b": jnp.ones((2, 2))}


@pytest.mark.parametrize("build", [FIXED, functools.partial(FIXED, three_term=True), ADAPTIVE])
def test_a_step_is_the_stability_polynomial_of_the_scaled_hessian(build):
    root = np.random.default_rng(0).normal(size=(7, 7))
    hessian, factors = root @ root.T / 10, np.array([2, 2, 2, 0.1, 0.1, 3, 3])

    def loss(params):
        w = jax.flatten_util.ravel_pytree(params)[0]
        return w @ hessian @ w / 2

    tx = build(scales={"a": 2, "b": np.array([[0.1], [3]])})
    end, state = support.train(tx, loss, PARAMS, 1)
    values, vectors = linalg.eig(factors[:, None] * hessian)
    shrunk = references.polynomial(-2.5 * values.real, int(getattr(state, "stages", 5)), 1.0)
    expected = vectors @ (shrunk * np.linalg.solve(vectors, np.ones(7)))
    assert_close(jax.flatten_util.ravel_pytree(end)[0], expected, 1e-4)


@each
def test_zero_freezes_whatever_the_gradient_is(build):
    def loss(w):  # at the start, w[1] has a gradient of 0, and w[2] of NaN
        return (w[0] * w[1] - 1) ** 2 / 2 + jnp.sqrt(w[2] ** 2)

    points, _ = support.history(build(scales=np.array([1, 0, 0])), loss, jnp.array([0, 2.0, 0]), 40)
    assert np.all(points[:, 1:] == np.array([2, 0]))
    assert points[-1, 0] == pytest.approx(0.5)


def test_it_converges_where_two_groups_and_a_scaled_gradient_diverge():
    def loss(p):
        return (p["a"] + p["b"] - 1) ** 2 / 2

    def final(tx):
        return loss(support.train(tx, loss, {"a": 0.0, "b": 0.0}, 30)[0])

    groups = optax.partition({"a": FIXED(), "b": FIXED()}, {"a": "a", "b": "b"})
    assert final(groups) > 1 and final(optax.chain(optax.scale(2), FIXED())) > 1
    assert final(FIXED(scales={"a": 1, "b": 3})) < 1e-10 and final(FIXED(scales=2)) < 1e-10


@pytest.mark.parametrize("build", [FIXED, support.slow(ADAPTIVE)])
def test_weight_decay_and_a_box_keep_their_minima(build):
    tx = optax.chain(optax.add_decayed_weights(0.1), build(scales=np.array([3, 0.2, 1])))
    assert_close(support.train(tx, bowl, jnp.zeros(3), 200)[0], CURVATURES / (CURVATURES + 0.1))
    matrix, target = least_squares(1)
    tx = build(scales=np.geomspace(1, 10, len(START)), project=BOX)
    final, _ = support.train(tx, lambda w: squares(w, matrix, target), START, 300)
    assert_close(final, solution(matrix, target), 1e-3)


def test_traced_factors_and_a_dict_for_an_nnx_state():
    graph, params = nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    params = as_pure(params)

    def bias(factor):
        tx = so.srkcd(0.1, 2, scales={"kernel": 0, "bias": factor})
        return support.train(tx, lambda p: nnx.merge(graph, p)(jnp.ones(2))[0], params, 1)[0][
            "bias"
        ]

    np.testing.assert_allclose(jax.vmap(bias)(jnp.array([2.0, -1.0])), [[-0.2], [np.nan]], 1e-5)


def test_a_set_that_couples_entries_of_different_scales_gets_a_warning():
    def trace(project, scales):
        tx = so.srkcd(0.1, project=project, scales=scales)
        jax.eval_shape(lambda: support.train(tx, optax.tree.sum, PARAMS, 1))

    def ball_for_b(params):
        return {"a": BOX(params["a"]), "b": projections.projection_l2_ball(params["b"])}

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        trace(ball_for_b, {"a": {"x": np.array([1, 2]), "y": 0}, "b": 3})
        trace(projections.projection_l2_ball, {"a": 2, "b": 2.0})
    with pytest.warns(UserWarning, match=r"within \['b'\].*wrong point"):
        trace(ball_for_b, {"a": 1, "b": np.array([1, 2])})
    with pytest.warns(UserWarning, match="wrong point"):
        trace(projections.projection_l2_ball, {"a": 1, "b": 2})


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"a": -1, "b": 1}, r"scales\['a'\] must be finite and at least 0"),
        (np.array([1, np.nan]), "must be finite"),
        ({"a": "fast", "b": 1}, "must be real"),
        (optax.constant_schedule(1.0), "must be real"),
        ({"a": 1}, r"no factor for the parameter \['b'\]"),
        ({"a": 1, "b": None}, "no factor"),
        ({"a": 1, "b": 1, "c": 1}, r"scales\['c'\] matches no parameter"),
        ({"a": 1, "b": np.ones(3)}, "does not broadcast"),
        ({"a": np.ones(2), "b": 1}, r"\['y'\].*does not broadcast"),
    ],
)
def test_bad_scales_are_explained(scales, message):
    with pytest.raises((ValueError, TypeError), match=message):
        support.train(so.srkcd(0.1, scales=scales), optax.tree.sum, PARAMS, 1)
