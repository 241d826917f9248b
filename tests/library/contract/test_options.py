"""`project`, `scales` and `three_term`, in the settings that the other contract tests cover."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from tests import support
from tests.support import assert_close, compilations, data_parallel, slow
from tests.versions import enable_x64, set_mesh

# The entries do not interact, so a box's solution is the clipped one.
TARGET = np.linspace(-2, 2, 16, dtype=np.float32).reshape(2, 8)
START, ROWS = np.full((2, 8), 0.25, np.float32), np.array([[0.5], [1.5]], np.float32)
CLIPPED = np.clip(TARGET, -1, 1)
X = np.linspace(0.5, 1.5, 8, dtype=np.float32)

BUILDS = {
    "srkcd": lambda scales=1, **more: so.srkcd(2.0, 3, 2.0, scales=scales, **more),
    "three_term": lambda scales=1, **more: so.srkcd(
        2.0, 3, 2.0, scales=scales, three_term=True, **more
    ),
    "adaptive": lambda scales=1, **more: so.srkcd_adaptive(2.0, scales=scales, **more),
    "tuning_free": lambda scales=None, **more: so.srkcd_tuning_free(**more),
}
each = pytest.mark.parametrize(
    "build",
    [
        (slow if name in ("adaptive", "tuning_free") else pytest.param)(build, id=name)
        for name, build in BUILDS.items()
    ],
)


def box(params):
    return jax.tree.map(lambda w: jnp.clip(w, -1, 1), params)


def loss(w, x=X):
    return jnp.mean(x) * jnp.sum((w - TARGET) ** 2) / 2


@each
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_sharded_parameters_stay_sharded(build, axis_type):
    mesh = jax.make_mesh((4,), ("model",), axis_types=(axis_type,))
    tx, columns = build(project=box, scales=ROWS), NamedSharding(mesh, P(None, "model"))
    with set_mesh(mesh):
        w = jax.device_put(START, columns)
        step, carry = jax.jit(lambda c: support.step(tx, loss, *c)), (w, tx.init(w))
        assert not re.search("all-gather|all-to-all", step.lower(carry).compile().as_text())
        w, _ = support.repeated(30, step, carry)
    assert w.sharding.is_equivalent_to(columns, 2)
    assert_close(w, CLIPPED, 1e-4)


@each
def test_shard_map(build):
    tx = build(project=box, scales=ROWS, axis_name="data")

    def step(carry, x):
        w, state = carry
        grads = jax.grad(lambda w: jax.lax.pmean(loss(w, x), "data"))(w)
        updates, state = tx.update(grads, state, w, value_fn=loss, x=x)
        return w + updates, state

    step = data_parallel(step, (P(), P("data")))
    w, _ = support.repeated(30, lambda c: step(jax.device_get(c), X), (START, tx.init(START)))
    assert_close(w, CLIPPED, 1e-4)


@each
def test_outside_jit_nothing_is_compiled_after_the_first_update(build):
    tx, w = build(project=box, scales=ROWS), jnp.asarray(START)
    carry = support.step(tx, loss, w, tx.init(w))
    with compilations() as seen:
        w, _ = support.repeated(30, lambda c: support.step(tx, loss, *c), carry)
    assert seen == []
    assert_close(w, CLIPPED, 1e-4)


@each
def test_a_tree_of_every_type_under_strict_promotion(build):
    def squares(params):
        gaps = [params[name] - 2 for name in ("bfloat16", "float32", "float64")]
        gaps.append(params["complex64"] - (3 + 4j))
        return sum(jnp.sum((jnp.conj(gap) * gap).real.astype(float)) for gap in gaps) / 2

    def project(params):
        z = params["complex64"]
        real = {name: box(params[name]) for name in ("bfloat16", "float32", "float64")}
        return params | real | {"complex64": z / jnp.maximum(jnp.abs(z), 1).astype(z.dtype)}

    with enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        params = {n: jnp.zeros((2, 3), n) for n in ("bfloat16", "float32", "float64", "complex64")}
        params |= {"steps": jnp.arange(3), "none": None}
        final, _ = support.train(build(project=project, scales=0.5), squares, params, 40)
    assert final.pop("steps").tolist() == [0, 1, 2] and final.pop("none") is None
    for name, leaf in final.items():
        assert leaf.dtype == name
        expected = 0.6 + 0.8j if name == "complex64" else 1
        np.testing.assert_allclose(np.asarray(leaf, complex), expected, atol=1e-4)


@each
@pytest.mark.parametrize("start", [0.25, 5.0], ids=["inside", "outside"])
def test_a_bound_can_be_swept_and_differentiated(build, start):
    def end(bound):
        tx = build(project=lambda w: jnp.clip(w, -bound, bound), scales=ROWS)
        return support.train(tx, loss, jnp.full((2, 8), start), 30)[0]

    bounds = np.array([0.5, 1.0], np.float32)
    ends, slopes = jax.jit(jax.vmap(lambda b: jax.jvp(end, (b,), (1.0,))))(bounds)
    bounds = bounds[:, None, None]
    assert_close(ends, np.clip(TARGET, -bounds, bounds), 1e-4)
    assert_close(slopes, np.sign(TARGET) * (np.abs(TARGET) > bounds), 1e-3)


@each
def test_nnx(build):
    model = nnx.Linear(2, 8, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
    project = optax.projections.projection_non_negative
    optimizer = nnx.Optimizer(
        model, build(project=project, scales={"kernel": ROWS, "bias": 1}), wrt=nnx.Param
    )

    @nnx.jit
    def train(model, optimizer):
        _, grads, extra = so.flax.nnx_value_and_grad(lambda m: loss(m.kernel[...]))(model)
        optimizer.update(model, grads, **extra)

    for _ in range(30):
        train(model, optimizer)
    assert_close(model.kernel[...], np.maximum(TARGET, 0), 1e-4)


@each
def test_equinox_with_leaves_that_are_not_arrays(build):
    model = eqx.nn.MLP(8, 2, 1, 0, key=jax.random.key(0))
    tx = build(project=box, scales={"layers": [{"weight": ROWS, "bias": 0}]})

    def value_fn(model):
        return loss(model.layers[0].weight)

    @eqx.filter_jit
    def step(carry):
        model, state = carry
        updates, state = tx.update(
            eqx.filter_grad(value_fn)(model), state, model, value_fn=value_fn
        )
        return eqx.apply_updates(model, updates), state

    model, _ = support.repeated(30, step, (model, tx.init(eqx.filter(model, eqx.is_array))))
    assert_close(model.layers[0].weight, CLIPPED, 1e-4)
