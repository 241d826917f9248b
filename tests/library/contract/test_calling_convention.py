import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srkcd_optax as so
from tests.library.contract.kinds import (
    ON_SQUARES,
    every_kind,
    whole_step_kinds,
    whole_step_kinds_briefly,
)
from tests.support import assert_close, bowl, step

START = np.zeros(3, np.float32)


def loss(w, batch):
    return bowl(w - batch)


def test_the_suite_covers_every_transformation():
    offered = {name for name in so.__all__ if name.startswith(("srkcd", "runge"))}
    assert offered == {str(kind) for kind in ON_SQUARES}


@whole_step_kinds_briefly
def test_all_ways_to_pass_the_function_agree(kind):
    value, grads = jax.value_and_grad(loss)(START, 0.5)
    expected = kind.expected(functools.partial(loss, batch=0.5), START, 1)
    for options, extra in [
        ({}, {"value_fn": loss, "unrelated": "ignored", "w": "not the parameters"}),
        ({}, {"value_fn": lambda w, **kw: loss(w, kw["batch"]), "grad": grads, "value": value}),
        ({}, {"grad_fn": jax.grad(loss), "value_fn": lambda w: jnp.sum(w)}),
        ({"has_aux": True}, {"value_fn": lambda w, batch: (loss(w, batch), {"seen": w})}),
    ]:
        tx = kind.build(**options)
        assert_close(tx.update(grads, tx.init(START), START, batch=0.5, **extra)[0], expected)


@whole_step_kinds
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"params": None, "value_fn": bowl}, "needs them: tx.update"),
        ({}, r"value_fn=loss, batch=batch\).*srkcd_stagewise"),
        ({"value_fn": 1.5}, "function itself"),
        ({"value_fn": loss}, "missing a required argument: 'batch'"),
        ({"value_fn": lambda w: w}, r"scalar, but returned shape \(3,\)"),
        ({"value_fn": lambda w: (bowl(w), w)}, "has_aux=True"),
        ({"value_fn": lambda w: 1j * bowl(w)}, "real floating-point"),
        ({"grad_fn": jax.value_and_grad(bowl)}, "grad_fn's result does not have the structure"),
        ({"grad_fn": lambda w: None}, "grad_fn's result does not have the structure"),
        ({"grad_fn": lambda w: w[:1]}, r"shape \(1,\).*nothing is broadcast"),
        ({"value_fn": bowl, "grad": {"w": START}}, "grad does not have the structure"),
    ],
)
def test_mistakes_are_named(kind, extra, message):
    tx = kind.build()
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: tx.update(START, tx.init(START), **{"params": START, **extra}))


@every_kind
@pytest.mark.parametrize("grads", [{"b": START}, START, {"a": START[:1]}, {"a": 1j * START}])
def test_a_gradient_that_does_not_fit_is_refused(kind, grads):
    tx, params = kind.build(), {"a": START}
    extra = {"value_fn": lambda p: bowl(p["a"])} if kind.updates_per_step == 1 else {}
    with pytest.raises(ValueError, match="The gradient passed to update"):
        tx.update(grads, tx.init(params), params, **extra)


@every_kind
def test_one_compilation_serves_all_steps_and_buffers_can_be_donated(kind):
    tx, traces = kind.build(), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def run(params, state):
        traces.append(1)
        return step(tx, bowl, params, state, pass_grad=True)

    carry = jnp.zeros(3), tx.init(jnp.zeros(3))
    for _ in range(3 * kind.updates_per_step):
        carry = run(*carry)
    assert len(traces) == 1
    assert_close(carry[0], kind.expected(bowl, START, 3), 1e-4)
