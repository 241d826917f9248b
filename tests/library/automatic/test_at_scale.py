"""`srkcd_kronecker` on many layers, members and devices, which change only its cost."""

import re
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from srkcd_optax._kronecker import fit, layout
from srkcd_optax._stages import loops
from tests import support
from tests.support import assert_close
from tests.versions import set_mesh

RNG = np.random.default_rng(0)
FIXTURE = Path(__file__).parents[2] / "fixtures/srkcd_kronecker.deep.v1.msgpack"


def filled(shapes):
    return jax.tree.map(lambda s: RNG.normal(size=s), shapes, is_leaf=lambda x: type(x) is tuple)


def dense(layers, width):
    return filled([{"bias": (width,), "kernel": (width, width)}] * layers)


def noisy_bowl(params, k):
    """Every entry has a curvature of its own, which changes with the batch k."""
    total = first = 0
    for leaf in jax.tree.leaves(params):
        place = np.arange(first, first := first + leaf.size).reshape(leaf.shape)
        curvature = np.exp(3 * np.sin(1.7 * place)) * (2 + jnp.sin(k * (place % 97)))
        total += jnp.sum(curvature.astype(leaf.real.dtype) * jnp.abs(leaf) ** 2)
    return total


def build(rank=0):
    """Curvature cuts steps of this radius short, so there are stages and a perturbation."""
    return so.srkcd_kronecker(100, radius=2.0, rank=rank)


def run(params, updates=20, state=None, first=1, rank=0):
    tx = build(rank)
    step = jax.jit(lambda carry, k: support.step(tx, noisy_bowl, *carry, pass_grad=True, k=k))
    carry, stages = (params, tx.init(params) if state is None else state), []
    for k in range(first, first + updates):
        carry = jax.block_until_ready(step(carry, np.float32(k)))
        stages.append(int(carry[1].stages))
    assert max(stages) > 1 or first > 100
    return carry


MODELS = {
    "flax": dense(5, 3),
    "equinox": filled({"gain": (), "layers": [{"bias": (3,), "weight": (3, 4)}] * 5, "z": (3, 3)}),
    "scanned": filled([{"bias": (2, 3), "kernel": (2, 4, 3), "norm": {"scale": (3,)}}] * 5),
    "complex": [w + 1j * w.T for w in filled([(3, 3)] * 5)] + filled([(3, 3)] * 2),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [support.slow(name) for name in MODELS])
def test_the_iterates_are_those_of_one_block_at_a_time(name, monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setattr(layout, "_AT_ONCE", 2 * 4**2)  # so that the last batch repeats a matrix
            jax.clear_caches()
            together, state = run(MODELS[name])
        with monkeypatch.context() as patch:
            patch.setattr(layout, "_MOST_STACKED", 0)
            patch.setattr(layout, "_AT_ONCE", 0)
            jax.clear_caches()
            alone, expected = run(MODELS[name])
    finally:
        jax.clear_caches()
    assert_close((together, state.probe), (alone, expected.probe), 1e-7)
    assert state.gradient_evaluations == expected.gradient_evaluations


@pytest.mark.usefixtures("x64")
def test_a_released_run_of_a_deep_model_goes_on_with_what_it_had_learnt():
    """The fixture has the state after 20 updates, and the parameters after 20 more."""
    params = MODELS["equinox"]
    like = {"params": params, "state": build().init(params), "later": params}
    stored = serialization.from_bytes(like, FIXTURE.read_bytes())
    resumed, afresh = (run(stored["params"], 20, state, 21)[0] for state in (stored["state"], None))
    near, far, whole = (
        optax.tree.norm(optax.tree.sub(x, stored["later"]))
        for x in (resumed, afresh, stored["params"])
    )
    assert near < 0.03 * whole and far > 0.5 * whole


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_sketch_has_the_entries_in_the_same_order_with_and_without_stacks(monkeypatch):
    """The two runs share a start, so that rounding has little time to grow."""
    params, state = run(MODELS["equinox"], 165, rank=4)
    together = run(params, 30, state, 166, rank=4)
    monkeypatch.setattr(fit, "bundled", lambda *_: [])
    apart = run(params, 30, state, 166, rank=4)
    assert np.any(state.directions) and not np.allclose(state.samples, apart[1].samples)
    for found, expected in zip(jax.tree.leaves(together), jax.tree.leaves(apart), strict=True):
        np.testing.assert_allclose(found, expected, 0, 1e-6 * np.abs(expected).max())


def squares(params):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


def one_step(params, rank=0):
    tx = build(rank)
    step = jax.jit(lambda *carry: support.step(tx, squares, *carry, pass_grad=True))
    return step.lower(params, tx.init(params))


@pytest.mark.parametrize("width", [8, 160])
def test_more_layers_add_no_product_and_no_eigendecomposition(width):
    def counts(layers):
        text = one_step(jax.tree.map(np.float32, dense(layers, width))).as_text()
        return text.count("stablehlo.dot_general"), len(re.findall(r"call @eigh", text))

    products, decompositions = counts(5)
    assert decompositions == 2 and counts(16) == (products, 2)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_equal_layers_keep_shardings_that_differ(axis_type):
    mesh, params = jax.make_mesh((4,), ("model",), axis_types=(axis_type,)), dense(6, 4)
    specs = [
        {"bias": P("model"), "kernel": P(None, "model")},
        {"bias": P("model"), "kernel": P("model")},
    ]
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs * 3)
    with set_mesh(mesh):
        found, state = run(jax.device_put(params, shardings))
    for tree in (found, *(x for x in state if isinstance(x, list))):
        for leaf, wanted in zip(jax.tree.leaves(tree), jax.tree.leaves(shardings), strict=True):
            assert leaf.sharding.is_equivalent_to(wanted, leaf.ndim)
    assert_close(found, run(params)[0], 1e-7)


@pytest.mark.parametrize("rank", [0, support.slow(4)])
def test_the_bases_and_the_sketch_stay_replicated(rank):
    mesh = jax.make_mesh((4,), ("model",), axis_types=(AxisType.Auto,))
    shapes = [{"bias": (8,), "kernel": (2, 8)}, {"bias": (4,), "kernel": (8, 4)}, (3,)]
    layers = jax.tree.map(np.float32, filled(shapes))
    columns = {"bias": P("model"), "kernel": P(None, "model")}
    specs = jax.tree.map(lambda spec: NamedSharding(mesh, spec), [columns, columns, P()])
    params = jax.device_put(layers, specs)
    assert build().init(params).bases.size % 4 == 0  # or the compiler could not shard them
    _, state = one_step(params, rank).compile().output_shardings
    assert all(x.is_fully_replicated for x in state if not isinstance(x, list))


@pytest.mark.parametrize(
    "optimizer", [support.slow(so.srkcd_tuning_free()), build()], ids=["tuning_free", "kronecker"]
)
def test_a_sweep_does_not_copy_the_data_that_its_members_share(optimizer):
    def step(w, state, matrix):
        return support.step(optimizer, lambda w: jnp.sum(jnp.tanh(matrix @ w)), w, state)

    w, matrix = np.ones((7, 3), np.float32), np.ones((11, 3), np.float32)
    sweep = jax.jit(jax.vmap(step, (0, 0, None)))
    program = sweep.lower(w, jax.vmap(optimizer.init)(w), matrix).as_text()
    assert "tensor<11x3xf32>" in program and "tensor<7x11x3xf32>" not in program


def test_a_cpu_decomposes_one_matrix_at_a_time_and_an_accelerator_a_batch():
    """With a batch on each of its devices, a CPU can deadlock."""
    tx, params = build(rank=4), jax.tree.map(lambda x: np.float32([x] * 7), dense(5, 3))
    sweep = jax.jit(jax.vmap(lambda *carry: support.step(tx, squares, *carry)))

    def decomposed(platform):
        exported = jax.export.export(sweep, platforms=[platform])(params, jax.vmap(tx.init)(params))
        return sorted(
            set(re.findall(r"private @eigh\w*\(%arg0: tensor<(\w+)xf32>", exported.mlir_module()))
        )

    assert decomposed("cpu") == ["36x36", "3x3", "4x4"]
    assert decomposed("cuda") == ["7x36x36", "7x5x3x3", "7x5x4x4"]


def test_the_loops_that_only_hold_back_fusion_are_not_run_on_an_accelerator():
    def loops_on(platform):
        exported = jax.export.export(jax.jit(loops.settled), platforms=[platform])(np.ones(3, "f"))
        return exported.mlir_module().count("stablehlo.while")

    assert [loops_on(platform) for platform in ("cpu", "cuda", "tpu")] == [1, 0, 0]


@pytest.mark.parametrize(
    "rows", [[[np.nan, -np.inf], [-2, 0]], [[True], [False]], [[1j], [2]], np.zeros((2, 0))]
)
def test_settling_changes_neither_an_array_nor_its_tangent(rows):
    rows = jnp.asarray(rows)
    np.testing.assert_array_equal(jax.jit(jax.vmap(loops.settled))(rows), rows)
    if rows.dtype != bool:
        _, tangent = jax.jvp(jax.jit(loops.settled), (rows,), (2 * rows,))
        np.testing.assert_array_equal(tangent, 2 * rows)
