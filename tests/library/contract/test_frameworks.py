import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax import nnx

import srkcd_optax as so
from tests.library.contract.kinds import (
    SRKCD,
    every_kind,
    every_kind_briefly,
    whole_step_kinds_briefly,
)
from tests.support import assert_close, bowl
from tests.versions import as_pure

X = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)


def misfit(outputs):
    return jnp.mean((outputs - X[:, :1]) ** 2) / 4


class LinenNet(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(use_running_average=False)(nn.Dense(4, use_bias=False)(x))
        return nn.Dense(1)(nn.Dropout(0.5, deterministic=False)(jnp.tanh(x)))


class NnxNet(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(3, 4, use_bias=False, rngs=rngs)
        self.norm, self.drop = nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.last = nnx.Linear(4, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.drop(jnp.tanh(self.norm(self.first(x)))))


class State(so.flax.TrainState):
    batch_stats: dict


@every_kind_briefly
def test_linen_with_batch_norm_and_dropout(kind):
    model = LinenNet()
    variables = jax.jit(model.init)(jax.random.key(0), X)

    def loss_fn(params, key):
        outputs, changed = model.apply(
            {**variables, "params": params}, X, rngs={"dropout": key}, mutable="batch_stats"
        )
        return misfit(outputs), changed["batch_stats"]

    @jax.jit
    def train(state, key):
        grads, stats = jax.grad(loss_fn, has_aux=True)(state.params, key)
        return state.apply_gradients(
            grads=grads, value_fn=loss_fn, has_aux=True, key=key, batch_stats=stats
        )

    key = jax.random.key(1)
    states = [State.create(apply_fn=model.apply, tx=kind.build(), **variables)]
    for _ in range(kind.updates_per_step):
        states.append(train(states[-1], key))
    expected = kind.expected(lambda params: loss_fn(params, key)[0], variables["params"], 1)
    assert_close(states[-1].params, expected, 1e-4)
    assert_close(states[1].batch_stats, loss_fn(variables["params"], key)[1])
    assert states[1].step == 1 and states[1].tx is states[0].tx


def test_the_train_state_serves_other_optimizers_and_catches_typos():
    params = {"w": jnp.zeros(3)}
    state = State.create(apply_fn=None, params=params, tx=optax.adam(0.1), batch_stats={})
    grads = {"w": jax.grad(bowl)(params["w"])}
    stepped = state.apply_gradients(grads=grads, value_fn=lambda p: bowl(p["w"]))
    assert_close(stepped.params["w"], np.full(3, 0.1))
    with pytest.raises(TypeError, match=r"\['batch_stat'\].*spelling"):
        state.apply_gradients(grads=grads, batch_stat={})


def test_the_train_state_reaches_through_multi_steps_and_partitions():
    params = {"w": jnp.zeros(3), "frozen": jnp.ones(())}
    tx = optax.transforms.selective_transform(
        SRKCD.build(), freeze_mask={"w": False, "frozen": True}
    )
    state = so.flax.TrainState.create(apply_fn=None, params=params, tx=optax.MultiSteps(tx, 1))

    def loss(params):
        return params["frozen"] * bowl(params["w"])

    state = state.apply_gradients(grads=jax.grad(loss)(params), value_fn=loss)
    assert_close(state.params, {"w": SRKCD.expected(bowl, params["w"], 1), "frozen": 1.0})


def test_a_loss_argument_that_is_named_like_a_field():
    state = so.flax.TrainState.create(apply_fn=None, params={"w": jnp.zeros(3)}, tx=SRKCD.build())

    def loss(params, step):
        return step * bowl(params["w"])

    call = {"grads": jax.grad(loss)(state.params, 2), "value_fn": loss}
    with pytest.raises(TypeError, match=r"field of the same name.*extra_args=\{'step'"):
        state.apply_gradients(**call, step=2)
    stepped = state.apply_gradients(**call, extra_args={"step": 2})
    assert_close(stepped.params, SRKCD.expected(lambda p: loss(p, 2), state.params, 1))
    assert stepped.step == 1


@pytest.mark.parametrize("name", ["value_fn", "grad_fn"])
def test_fp8_scales_are_overwritten_once_and_held_in_the_stages(name):
    model = nn.Dense(1, dot_general_cls=nn.Fp8DirectDotGeneralOp)
    variables = jax.jit(model.init)(jax.random.key(0), X)

    def loss(variables):
        return misfit(model.apply(variables, X))

    @jax.jit
    def train(state):
        grads, function = (
            jax.grad(loss)(state.params),
            {"value_fn": loss, "grad_fn": jax.grad(loss)},
        )
        return grads, state.apply_gradients(grads=grads, grad=grads, **{name: function[name]})

    grads, state = train(
        so.flax.TrainState.create(apply_fn=None, params=variables, tx=SRKCD.build())
    )
    with jax.disable_jit():  # with constant scales, XLA may skip the rounding to fp8
        params = SRKCD.expected(lambda p: loss(variables | {"params": p}), variables["params"], 1)
    assert_close(state.params, grads | {"params": params}, 1e-4)


def test_nnx_passes_keywords_and_a_loss_of_the_model_gets_a_hint():
    def loss_fn(model, *, rngs, weight=1.0):
        return weight * misfit(model(X + jax.random.normal(rngs(), X.shape)))

    model, rngs = nnx.Linear(3, 1, rngs=nnx.Rngs(0)), nnx.Rngs(1)
    graph, params = nnx.split(nnx.clone(model))
    optimizer = nnx.Optimizer(model, SRKCD.build(), wrt=nnx.Param)
    _, grads, extra = so.flax.nnx_value_and_grad(loss_fn)(model, rngs=rngs, weight=2.0)
    with pytest.raises(TypeError, match="nnx_value_and_grad"):
        optimizer.update(model, grads, value_fn=lambda model: misfit(model(X)))
    optimizer.update(model, grads, **extra)
    expected = SRKCD.expected(
        lambda p: 2 * loss_fn(nnx.merge(graph, p), rngs=nnx.Rngs(1)), as_pure(params), 1
    )
    assert_close(as_pure(nnx.state(model)), expected)
    assert rngs.default.count[...] == 1


@whole_step_kinds_briefly
def test_nnx_with_batch_norm_and_dropout(kind):
    def loss_fn(model, rngs, x):
        outputs = model(x + 0.1 * jax.random.normal(rngs(), x.shape))
        return misfit(outputs), outputs

    @nnx.jit
    def train(model, optimizer, rngs):
        _, grads, extra = so.flax.nnx_value_and_grad(loss_fn, has_aux=True)(model, rngs, X)
        optimizer.update(model, grads, **extra)

    model, rngs = NnxNet(nnx.Rngs(0)), nnx.Rngs(1)
    train(model, nnx.Optimizer(model, kind.build(), wrt=nnx.Param), rngs)

    twin, twin_rngs = NnxNet(nnx.Rngs(0)), nnx.Rngs(1)
    graph, params, rest = nnx.split(twin, nnx.Param, ...)
    expected = kind.expected(
        lambda p: loss_fn(nnx.clone(nnx.merge(graph, p, rest)), nnx.Rngs(1), X)[0],
        as_pure(params),
        1,
    )
    assert_close(as_pure(nnx.state(model, nnx.Param)), expected, 1e-4)
    loss_fn(twin, twin_rngs, X)  # one pass moves the statistics and the streams once
    moved = (
        as_pure(nnx.state(pair, (nnx.BatchStat, nnx.RngCount)))
        for pair in ([model, rngs], [twin, twin_rngs])
    )
    assert_close(*moved)


@pytest.mark.parametrize("place", [0, 1])
def test_nnx_takes_a_diff_state(place):
    def loss_fn(*arguments):
        return misfit(arguments[place](arguments[1 - place]))

    model, kernels = nnx.Linear(3, 1, rngs=nnx.Rngs(0)), nnx.PathContains("kernel")
    kernel, bias = model.kernel[...], model.bias[...]
    optimizer = nnx.Optimizer(model, SRKCD.build(), wrt=kernels)
    differentiate = so.flax.nnx_value_and_grad(loss_fn, argnums=nnx.DiffState(place, kernels))
    _, grads, extra = differentiate(*((X, model) if place else (model, X)))
    optimizer.update(model, grads, **extra)
    assert_close(model.kernel[...], SRKCD.expected(lambda w: misfit(X @ w + bias), kernel, 1), 1e-4)
    np.testing.assert_array_equal(model.bias[...], bias)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"argnums": (0, 1)}, "one model"),
        ({"argnums": 1}, "by position"),
        ({"argnums": nnx.DiffState(0, nnx.Param), "wrt": nnx.BatchStat}, "Leave wrt out"),
    ],
)
def test_nnx_explains_bad_argnums(options, message):
    with pytest.raises(TypeError, match=message):
        so.flax.nnx_value_and_grad(misfit, **options)(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))


@every_kind
def test_nnx_optimizer_keeps_its_state_across_steps(kind):
    def loss_fn(model):
        return misfit(model(X))

    @nnx.jit
    def train(model, optimizer):
        _, grads, extra = so.flax.nnx_value_and_grad(loss_fn)(model)
        optimizer.update(model, grads, **extra)

    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    graph, params = nnx.split(model)
    expected = kind.expected(lambda p: loss_fn(nnx.merge(graph, p)), as_pure(params), 2)
    optimizer = nnx.Optimizer(model, kind.build(), wrt=nnx.Param)
    for _ in range(2 * kind.updates_per_step):
        train(model, optimizer)
    assert_close(as_pure(nnx.state(model)), expected, 1e-4)


@every_kind_briefly
def test_equinox_with_filtered_trees(kind):
    model = eqx.nn.MLP(3, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)
    tx = kind.build()

    def loss(model):
        return misfit(jax.vmap(model)(X))

    @eqx.filter_jit
    def train(model, state):
        updates, state = tx.update(eqx.filter_grad(loss)(model), state, model, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    state = tx.init(params)
    for _ in range(kind.updates_per_step):
        model, state = train(model, state)
    filtered = lambda params: loss(eqx.combine(params, static))  # noqa: E731
    expected = jax.tree.leaves(kind.expected(filtered, params, 1))
    assert_close(jax.tree.leaves(eqx.filter(model, eqx.is_array)), expected, 1e-4)
    assert_close(jax.tree.leaves(kind.train(filtered, params, 1)), expected, 1e-4)


@every_kind_briefly
def test_optimistix(kind):
    solver = optimistix.OptaxMinimiser(kind.build(), rtol=1e-7, atol=1e-7)
    solution = optimistix.minimise(lambda w, _: bowl(w), solver, jnp.zeros(3), max_steps=5000)
    assert_close(solution.value, np.ones(3), 1e-3)
