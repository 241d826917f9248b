"""Updates outside `jit`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import srkcd_optax as so
from tests import support
from tests.library.contract.kinds import (
    ALL,
    KRONECKER,
    every_kind,
    every_kind_briefly,
)
from tests.support import assert_close, bowl, compilations, shaped_like_the_parameters
from tests.versions import set_mesh

SCHEDULED = {
    "stage schedule": so.srkcd(optax.linear_schedule(0.3, 0.1, 20), lambda count: 3 - count % 3),
    "injected": optax.inject_hyperparams(so.srkcd)(0.3, 3),
    "chained": support.slow(optax.chain(optax.clip(1.0), so.srkcd_tuning_free())),
    "bound": support.slow(so.srkcd_adaptive(1.0, curvature_bound=4.0)),
}


def test_compilations_are_seen():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(seen) == 1


@pytest.mark.parametrize(
    "tx", [*(k.build() for k in ALL), *SCHEDULED.values()], ids=[*map(str, ALL), *SCHEDULED]
)
def test_nothing_is_compiled_after_the_first_update(tx):
    def loss(params, shift):
        return bowl(params["w"] - shift) + params["b"] ** 2

    params = {"w": jnp.zeros(3), "b": jnp.ones(())}
    # Quiet, then a rejection, then noise: every branch is taken.
    shifts = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
    shifts[:20], shifts[-3] = 0, np.nan
    carry = support.step(tx, loss, params, tx.init(params), shift=shifts[0])
    with compilations() as seen:
        for shift in shifts[1:]:
            carry = support.step(tx, loss, *carry, shift=shift)
    assert seen == []


@every_kind_briefly
def test_it_sees_a_closed_over_value_that_has_changed(kind):
    tx, w, now = kind.build(), jnp.zeros(3), {"shift": 0.0}
    state = tx.init(w)

    def loss(w):
        return bowl(w - now["shift"])

    def given(w, shift):
        return bowl(w - shift)

    jitted = jax.jit(functools.partial(support.step, tx, given))
    for shift in (0.0, 0.0, 2.0, -1.0):
        now["shift"] = shift
        expected, _ = jitted(w, state, shift=shift)
        w, state = support.step(tx, loss, w, state)
        assert_close(w, expected, 1e-4)


@every_kind_briefly
@pytest.mark.parametrize("in_context", [support.slow(True), False])
def test_explicitly_sharded_parameters(kind, in_context):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
    loss, tx = support.quadratic(np.float32(2)), kind.build()
    start = np.arange(1, 5, dtype=np.float32)
    with set_mesh(mesh) if in_context else contextlib.nullcontext():
        w = jax.device_put(start, jax.NamedSharding(mesh, P("x")))
        state = tx.init(w)
        for _ in range(kind.updates_per_step):
            updates, state = tx.update(2 * w, state, w, grad_fn=lambda w: 2 * w)
            w = w + updates
    if kind is KRONECKER:  # its bases and its sketch are replicated
        state = shaped_like_the_parameters(tx, state)
    for leaf in jax.tree.leaves((updates, state)):
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(w.sharding, 1)
    assert w.sharding.spec == P("x")
    assert_close(w, kind.expected(loss, start, 1), 1e-4)


@every_kind_briefly
def test_the_type_of_a_sharded_state_never_changes(kind):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Explicit,))
    tx = kind.build()

    def update(w, state):
        return tx.update(w, state, w, value_fn=lambda w: jnp.sum(w**2) / 2)[1]

    with set_mesh(mesh):
        w = jax.device_put(jnp.ones((2, 8, 4), jnp.bfloat16), P(None, "x"))
        state = tx.init(w)
        others = jax.jit(tx.init)(w), update(w, state), jax.jit(update)(w, state)
        for other in others:
            assert jax.tree.map(jax.typeof, other) == jax.tree.map(jax.typeof, state)


@every_kind
def test_init_takes_abstract_parameters(kind):
    tx, like = kind.build(), jax.ShapeDtypeStruct((2, 4, 8), jnp.float32)
    assert_close(tx.init(like), tx.init(jnp.zeros_like(like)), 0)
