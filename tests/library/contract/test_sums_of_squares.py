"""The contract for `srkcd_gauss_newton`, where the other files' losses hide their residuals."""

import functools
import pickle

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import srkcd_optax as so
from tests import support
from tests.library.contract.kinds import GAUSS_NEWTON
from tests.library.contract.test_checkpoints import FIXTURES
from tests.library.gauss_newton import fits
from tests.library.gauss_newton.fits import DATA, LOSS, START
from tests.support import assert_close, compilations
from tests.versions import as_pure

X = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)
OF_MODEL = so.least_squares(lambda model, x: model(x) - jnp.sin(x[:1]))


@functools.cache
def plainly(steps):
    return GAUSS_NEWTON.expected(functools.partial(LOSS, batch=DATA), START, steps)


@pytest.mark.parametrize(
    ("options", "extra"),
    [
        ({}, {"value_fn": LOSS, "batch": DATA, "unrelated": "ignored"}),
        ({}, {"value_fn": jax.jit(LOSS), "batch": DATA}),
        ({}, {"value_fn": lambda p, **kw: LOSS(p, kw["data"]), "data": DATA}),
        ({"has_aux": True}, {"value_fn": lambda p: (LOSS(p, DATA), LOSS.terms(p, DATA))}),
    ],
    ids=["plain", "jitted", "wrapped", "aux"],
)
def test_all_ways_to_pass_the_loss_agree(options, extra):
    tx, grads = GAUSS_NEWTON.build(**options), jax.grad(LOSS)(START, DATA)
    updates, _ = jax.jit(functools.partial(tx.update, **extra))(grads, tx.init(START), START)
    assert_close(optax.apply_updates(START, updates), plainly(1))


def test_a_tree_of_every_type_under_strict_promotion(x64):
    floats = ["float16", "bfloat16", "float32", "complex64", "float64", "complex128"]

    def gaps(params, _):
        return [x - (2 + 1j if jnp.iscomplexobj(x) else 2) for x in map(params.get, floats)]

    loss = functools.partial(so.least_squares(gaps), batch=np.zeros(1))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        params = {name: jnp.ones((2, 3), name) for name in floats}
        params |= {"unused": 0.5, "empty": jnp.zeros((0, 2), "float32"), "none": None}
        params |= {"steps": jnp.arange(3, dtype="int32"), "flag": jnp.array(True)}
        final = GAUSS_NEWTON.train(loss, params, 15)
    for name in floats:
        assert final[name].dtype == name
        np.testing.assert_allclose(
            np.asarray(gaps(final, 0)[floats.index(name)], complex), 0, 0, 1e-6
        )
    assert final["steps"].tolist() == [0, 1, 2] and final["unused"] == 0.5


def test_an_empty_tree():
    loss = functools.partial(so.least_squares(lambda _, x: x), batch=jnp.ones(2))
    assert GAUSS_NEWTON.train(loss, {}, 1) == {}


@pytest.mark.parametrize("way", ["freeze", "selective_transform"])
def test_frozen_leaves_stay_put(way):
    frozen, loss = {"height": False, "rate": True}, functools.partial(LOSS, batch=DATA)
    if way == "freeze":
        tx = optax.chain(optax.transforms.freeze(frozen), GAUSS_NEWTON.build())
    else:
        tx = optax.transforms.selective_transform(GAUSS_NEWTON.build(), freeze_mask=frozen)
    final = GAUSS_NEWTON.train(loss, START, 20, tx, pass_grad=True)
    shape = np.exp(-START["rate"] * DATA["t"])
    assert final["rate"] == START["rate"]
    assert_close(final["height"], shape @ DATA["y"] / (shape @ shape), 1e-3)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda build: optax.inject_hyperparams(build)(300),
        lambda build: optax.apply_if_finite(build(300), 3),
        lambda build: optax.chain(build(300), optax.scale(1.0)),
    ],
    ids=["inject_hyperparams", "apply_if_finite", "chain"],
)
def test_optax_wrappers(wrap):
    found, state = fits.train(LOSS, START, DATA, 2, wrap(so.srkcd_gauss_newton))
    assert_close(found, plainly(2))
    assert optax.tree.get(state, "jacobian_evaluations") == 2


@pytest.mark.parametrize("stock", [True, False], ids=["with_loss", "our TrainState"])
def test_linen(stock):
    model, tx = nn.Sequential([nn.Dense(4), nn.tanh, nn.Dense(1)]), GAUSS_NEWTON.build()
    params = jax.jit(model.init)(jax.random.key(0), X)
    loss = so.least_squares(lambda params, x: model.apply(params, x) - jnp.sin(x[:1]))
    bound = functools.partial(loss, batch=X)
    if stock:
        state, extra = (
            TrainState.create(apply_fn=None, params=params, tx=so.with_loss(tx, bound)),
            {},
        )
    else:
        state = so.flax.TrainState.create(apply_fn=None, params=params, tx=tx)
        extra = {"value_fn": loss, "batch": X}
    state = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(bound)(s.params), **extra))(state)
    assert_close(state.params, GAUSS_NEWTON.expected(bound, params, 1), 1e-4)
    assert bound(state.params) < bound(params) / 2


def test_nnx():
    @nnx.jit
    def train(model, optimizer, x):
        _, grads, extra = so.flax.nnx_value_and_grad(OF_MODEL)(model, x)
        optimizer.update(model, grads, **extra)

    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    graph, params = nnx.split(model)
    expected = GAUSS_NEWTON.expected(lambda p: OF_MODEL(nnx.merge(graph, p), X), as_pure(params), 2)
    optimizer = nnx.Optimizer(model, GAUSS_NEWTON.build(), wrt=nnx.Param)
    for _ in range(2):
        train(model, optimizer, X)
    assert_close(as_pure(nnx.state(model)), expected, 1e-4)


def test_equinox():
    model = eqx.nn.MLP(3, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    (params, static), tx = eqx.partition(model, eqx.is_inexact_array), GAUSS_NEWTON.build()

    @eqx.filter_jit
    def train(model, state):
        grads = eqx.filter_grad(OF_MODEL)(model, X)
        updates, _ = tx.update(grads, state, model, value_fn=OF_MODEL, batch=X)
        return eqx.filter(eqx.apply_updates(model, updates), eqx.is_array)

    expected = GAUSS_NEWTON.expected(lambda p: OF_MODEL(eqx.combine(p, static), X), params, 1)
    assert_close(*map(jax.tree.leaves, (train(model, tx.init(params)), expected)), 1e-4)


def test_a_restored_run_continues_bit_for_bit(tmp_path):
    tx = GAUSS_NEWTON.build()
    step = jax.jit(lambda run: list(support.step(tx, LOSS, *run, batch=DATA)))
    fresh = jax.tree.map(jnp.asarray, [START, tx.init(START)])
    saved = step(fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh)
    from_flax = serialization.from_bytes(fresh, serialization.to_bytes(saved))
    for restored in (from_orbax, from_flax, pickle.loads(pickle.dumps(saved))):
        chex.assert_trees_all_equal(step(restored), step(saved))
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, fresh)


def test_a_released_state_opens_whole_and_continues():
    tx, stored = GAUSS_NEWTON.build(), (FIXTURES / f"{GAUSS_NEWTON}.v1.msgpack").read_bytes()
    fresh = {"params": START, "state": tx.init(START)}
    run = serialization.from_bytes(fresh, stored)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, fresh)
    chex.assert_trees_all_equal(
        serialization.to_state_dict(run), serialization.msgpack_restore(stored)
    )
    pickled = pickle.loads((FIXTURES / f"{GAUSS_NEWTON}.v1.pickle").read_bytes())
    assert type(pickled["state"]) is so.GaussNewtonState
    chex.assert_trees_all_equal(pickled, run)
    step = jax.jit(lambda carry: support.step(tx, LOSS, *carry, batch=DATA))
    carry = run["params"], run["state"]
    for _ in range(8):
        carry = step(carry)
    assert_close(carry[0], fits.best_decay(), 1e-3)


def test_vmap_over_starts_and_stages():
    def run(rate, max_stages):
        tx = GAUSS_NEWTON.build(max_stages=max_stages)
        return support.train(tx, functools.partial(LOSS, batch=DATA), START | {"rate": rate}, 2)[0]

    found = jax.jit(jax.vmap(run))(jnp.array([0.1, 2.0]), jnp.array([1, 6]))
    assert_close(jax.tree.map(lambda x: x[1], found), plainly(2), 1e-4)
    assert_close(jax.tree.map(lambda x: x[0], found), run(jnp.float32(0.1), 1), 1e-4)


@pytest.mark.parametrize("rows", [1, 24], ids=["wide", "tall"])
def test_outside_jit_it_agrees_and_compiles_nothing_after_the_first_update(rows):
    tx, batch = so.srkcd_gauss_newton(12), jax.tree.map(lambda x: x[-rows:], DATA)
    start = jax.tree.map(jnp.asarray, START)
    first = carry = support.step(tx, LOSS, start, tx.init(start), batch=batch)
    with compilations() as seen:
        for k in range(14):
            noisy = batch | {"y": batch["y"] + np.float32(np.nan if k == 5 else np.sin(k) / 20)}
            carry = support.step(tx, LOSS, *carry, batch=noisy)
    assert seen == []
    assert_close(first[0], fits.train(LOSS, START, batch, 1, tx)[0])
