import functools
import json
import os
import re
import socket
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from srkcd_optax._gauss_newton import sketch
from tests import support
from tests.library.contract import sharded
from tests.library.contract.kinds import (
    GAUSS_NEWTON,
    KRONECKER,
    ON_SQUARES,
    SRKCD,
    STAGEWISE,
    every_kind_on_squares,
    every_kind_on_squares_briefly,
)
from tests.library.contract.sharded import DATA, PARAMS, STEPS, loss
from tests.support import assert_close, data_parallel
from tests.versions import set_mesh


@functools.cache
def on_one_device(name):
    kind = next(kind for kind in ON_SQUARES if str(kind) == name)
    return kind.expected(functools.partial(loss, x=DATA), PARAMS, STEPS)


def run(kind, step, carry, x):
    return support.repeated(STEPS * kind.updates_per_step, step, carry, x)


@every_kind_on_squares
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_jit_with_sharded_data_and_parameters(kind, axis_type):
    mesh = jax.make_mesh((2, 4), ("data", "model"), axis_types=(axis_type,) * 2)
    tx, columns = kind.build(), NamedSharding(mesh, P(None, "model"))
    with set_mesh(mesh):
        params = jax.device_put(PARAMS, {"w": columns, "b": NamedSharding(mesh, P())})
        carry, x = (params, tx.init(params)), jax.device_put(DATA, P("data"))
        step = jax.jit(lambda carry, x: support.step(tx, loss, *carry, x=x))
        program = step.lower(carry, x).compile().as_text()
        carry = run(kind, step, carry, x)
    assert "all-reduce" in program
    if kind not in (KRONECKER, GAUSS_NEWTON):  # whose products mix the columns
        assert not re.search(r"all-gather|all-to-all|f32\[4,24\]", program)
    for leaf in jax.tree.leaves(carry):
        exempt = leaf.shape != (4, 24) if kind is KRONECKER else leaf.ndim == 0
        assert exempt or leaf.sharding.is_equivalent_to(columns, 2)
    assert_close(carry[0], on_one_device(str(kind)), 1e-4)


def replica_step(kind, tracked):
    tx = kind.build(**({} if kind is STAGEWISE else {"axis_name": "data"}))

    def step(carry, x):
        params, state = carry
        if tracked:
            grads = jax.grad(lambda p: jax.lax.pmean(loss(p, x), "data"))(params)
        else:
            grads = jax.lax.pmean(jax.grad(loss)(params, x), "data")
        updates, state = tx.update(grads, state, params, value_fn=loss, x=x)
        return optax.apply_updates(params, updates), state

    return step, (PARAMS, tx.init(PARAMS))


@every_kind_on_squares
@pytest.mark.parametrize("tracked", [True, False])
def test_shard_map(kind, tracked):
    step, carry = replica_step(kind, tracked)
    step = data_parallel(step, (P(), P("data")), check_vma=tracked)
    carry = run(kind, lambda carry, x: step(jax.device_get(carry), x), carry, DATA)
    assert_close(carry[0], on_one_device(str(kind)), 1e-4)
    for leaf in jax.tree.leaves(carry):
        assert all(np.array_equal(shard.data, leaf) for shard in leaf.addressable_shards)


@every_kind_on_squares_briefly
def test_pmap(kind):
    step, carry = replica_step(kind, tracked=False)
    step, carry = jax.pmap(step, "data"), jax.tree.map(lambda x: np.stack([x] * 8), carry)
    carry = jax.device_get(
        run(kind, lambda c, x: step(jax.device_get(c), x), carry, DATA.reshape(8, 4, 4))
    )
    assert all(np.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(carry))
    assert_close(jax.tree.map(lambda x: x[0], carry[0]), on_one_device(str(kind)), 1e-4)


@pytest.mark.parametrize("way", ["wide", "tall"])
@pytest.mark.parametrize("through", ["shard_map", "auto", "explicit"])
def test_gauss_newtons_other_matrices_on_a_sharded_batch(through, way):
    squares = so.least_squares(lambda p, x: jnp.sum(jnp.tanh(x @ p["w"])) + p["b"])
    x = DATA if way == "wide" else np.concatenate([DATA + i / 9 for i in range(5)])
    expected = GAUSS_NEWTON.expected(functools.partial(squares, batch=x), PARAMS, 1)
    tx = GAUSS_NEWTON.build(axis_name="data" if through == "shard_map" else None)

    def step(params, x):
        average = mean if through == "shard_map" else lambda value: value
        grads = jax.grad(lambda p: average(squares(p, x)))(params)
        updates, _ = tx.update(grads, tx.init(params), params, value_fn=squares, batch=x)
        return optax.apply_updates(params, updates)

    if through == "shard_map":
        found = data_parallel(step, (P(), P("data")))(PARAMS, x)
    else:
        kind = AxisType.Auto if through == "auto" else AxisType.Explicit
        with set_mesh(jax.make_mesh((8,), ("data",), axis_types=(kind,))):
            found = jax.jit(step)(jax.device_put(PARAMS, P()), jax.device_put(x, P("data")))
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize("through", ["shard_map", "auto", "explicit"])
def test_gauss_newtons_sketch_of_a_sharded_batch_ends_at_the_fit_of_all(through, monkeypatch):
    monkeypatch.setattr(sketch, "SMALL_ENTRIES", 0)
    squares = so.least_squares(lambda w, row: jnp.sum(row[1:] * w) - row[0])
    x = np.random.default_rng(0).normal(size=(400, 9)).astype(np.float32)
    tx = so.srkcd_gauss_newton(30, axis_name="data" if through == "shard_map" else None)
    average = mean if through == "shard_map" else lambda value: value

    def fit(w, x):
        def step(_, carry):
            grads = jax.grad(lambda w: average(squares(w, x)))(carry[0])
            updates, state = tx.update(grads, carry[1], carry[0], value_fn=squares, batch=x)
            return carry[0] + updates, state

        return jax.lax.fori_loop(0, 30, step, (w, tx.init(w)))[0]

    if through == "shard_map":
        found = data_parallel(fit, (P(), P("data")))(np.ones(8, "f"), x)
    else:
        kind = AxisType.Auto if through == "auto" else AxisType.Explicit
        with set_mesh(jax.make_mesh((8,), ("data",), axis_types=(kind,))):
            found = jax.jit(fit)(jax.device_put(np.ones(8, "f"), P()), jax.device_put(x, P("data")))
    assert_close(found, np.linalg.lstsq(x[:, 1:], x[:, 0])[0], 1e-3)


def test_gradients_that_the_caller_did_not_average_are_averaged():
    kind = SRKCD
    tx = kind.build(axis_name="data")

    def update(x):
        grads = jax.grad(loss)(PARAMS, x)
        return tx.update(grads, tx.init(PARAMS), PARAMS, grad=grads, grad_fn=jax.grad(loss), x=x)[0]

    expected = kind.expected(functools.partial(loss, x=DATA), PARAMS, 1)["w"] - PARAMS["w"]
    assert_close(jax.pmap(update, "data")(DATA.reshape(8, 4, 4))["w"], np.stack([expected] * 8))


def mean(x):
    return jax.lax.pmean(x, "data")


def sharded_step(gradient):
    """Each replica has a curvature of its own, and their mean is 1."""
    tx, w = SRKCD.build(axis_name="data"), np.ones(2, np.float32)

    def step(w, c):
        return w + tx.update(w, tx.init(w), w, grad_fn=lambda w: gradient(w, c))[0]

    return data_parallel(step, (P(), P("data")))(w, np.linspace(0, 2, 8, dtype=np.float32))


def local(w, c):
    return support.quadratic(c)(w)


@pytest.mark.parametrize(
    "gradient",
    [
        jax.grad(local),
        jax.jit(jax.grad(local)),
        lambda w, c: mean(jax.grad(local)(w, c)),
        jax.grad(lambda w, c: local(w, c * mean(c))),
        jax.grad(lambda w, c: local(w / 8, c)),
    ],
    ids=["grad", "jit", "mean afterwards", "shared statistics", "parameters divided"],
)
def test_a_grad_fn_that_shard_map_sums_gets_a_warning(gradient):
    with pytest.warns(UserWarning, match=r"sum over axis 'data'.*value_fn"):
        sharded_step(gradient)


@pytest.mark.parametrize(
    "gradient",
    [
        jax.grad(lambda w, c: mean(local(w, c))),
        lambda w, c: jax.grad(local)(w, c) / jax.lax.axis_size("data"),
        lambda w, c: c * w,
        lambda w, c: mean(c * w),
        lambda w, c: mean(jax.grad(local)(w + 0 * c, c)),
    ],
    ids=["mean loss", "sum divided", "by hand", "by hand, averaged", "own parameters"],
)
@pytest.mark.filterwarnings("error:grad_fn")
def test_any_other_grad_fn_is_averaged(gradient):
    expected = SRKCD.expected(support.quadratic(1.0), np.ones(2, np.float32), 1)
    assert_close(sharded_step(gradient), expected)


def test_a_grad_fn_of_a_loss_divided_by_the_whole_batch_is_right():
    with pytest.warns(UserWarning, match="divided by the whole batch"):
        found = sharded_step(jax.grad(lambda w, c: local(w, c) / 8))
    assert_close(found, SRKCD.expected(support.quadratic(1.0), np.ones(2, np.float32), 1))


def test_a_misused_axis_name_is_explained():
    tx = so.srkcd(0.1, axis_name="data")

    def update(w):
        return tx.update(w, tx.init(w), w, value_fn=support.quadratic(1.0))

    with pytest.raises(ValueError, match="not bound here"):
        update(np.ones(8, np.float32))
    with pytest.raises(ValueError, match="axis_name is for data parallelism"):
        data_parallel(update, P("data"))(np.ones(8, np.float32))


@pytest.mark.slow
def test_two_processes_equal_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, "-m", sharded.__name__, str(port)]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (json.loads(re.search("RESULT (.*)", output)[1]) for output in outputs)
    assert first == second and first.pop("devices") == 2
    for kind in ON_SQUARES:
        assert_close(np.array(first[str(kind)]), on_one_device(str(kind))["w"], 1e-4)


@every_kind_on_squares_briefly
def test_export_lowers_for_accelerators_without_host_callbacks(kind):
    tx = kind.build()
    step = jax.jit(lambda carry, x: support.step(tx, loss, *carry, x=x))
    carry = (PARAMS, tx.init(PARAMS))
    exported = jax.export.export(step, platforms=("cpu", "cuda", "tpu"))(carry, DATA)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert_close(run(kind, jax.jit(exported.call), carry, DATA)[0], on_one_device(str(kind)), 1e-4)
