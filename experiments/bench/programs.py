"""Training steps to compare. Each maps a carry and a batch to the next carry."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import srkcd_optax as so
from experiments.bench.workloads import Workload

RATE = 1e-3  # so small that repeating a batch never blows up


class Program(NamedTuple):
    step: Callable[[Any, Any], Any]
    carry: Any
    batch: Any
    calls: int = 1  # separate calls of `step` that make one measurement

    def compile(self) -> Any:
        # A new function each time, so that no cache answers in the compiler's place.
        fresh = functools.partial(self.step)
        return jax.jit(fresh, donate_argnums=0).lower(self.carry, self.batch).compile()

    def scanned(self, length: int) -> "Program":
        """The same step `length` times, in one call."""
        return self.over(jax.tree.map(lambda x: jnp.stack([x] * length), self.batch))

    def over(self, batches: Any) -> "Program":
        """A step on each of the `batches`, in one call."""

        def step(carry: Any, batches: Any) -> Any:
            return jax.lax.scan(lambda c, batch: (self.step(c, batch), None), carry, batches)[0]

        return Program(step, self.carry, batches)

    def swept(self, members: int) -> "Program":
        """Under `vmap`, on one shared batch. The first part of the carry is the parameters."""
        params, *rest = jax.tree.map(lambda x: jnp.stack([x] * members), self.carry)
        sizes = jnp.linspace(1, 0.7, members)
        params = jax.vmap(optax.tree.scale)(sizes, params)
        return self._replace(step=jax.vmap(self.step, (0, None)), carry=(params, *rest))


def optimizer(work: Workload, tx: Any, *, pass_grad: bool = True) -> Program:
    def step(carry: Any, batch: Any) -> Any:
        params, state = carry
        grads = jax.grad(work.loss)(params, batch)
        extra = {"grad": grads} if pass_grad else {}
        updates, state = tx.update(grads, state, params, value_fn=work.loss, batch=batch, **extra)
        return optax.apply_updates(params, updates), state

    return Program(step, (work.params, tx.init(work.params)), work.batch)


def with_value(work: Workload, tx: Any) -> Program:
    """A step that suits any optimizer, those with a line search too."""
    tx = optax.with_extra_args_support(tx)

    def step(carry: Any, batch: Any) -> Any:
        def loss(params: Any) -> jax.Array:
            return work.loss(params, batch)

        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = tx.update(grads, state, params, value=value, grad=grads, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return Program(step, (work.params, tx.init(work.params)), work.batch)


def srkcd(work: Workload, stages: int, *, pass_grad: bool = True, **options: Any) -> Program:
    return optimizer(work, so.srkcd(RATE, stages, **options), pass_grad=pass_grad)


def sgd(work: Workload, momentum: float | None = None) -> Program:
    return optimizer(work, optax.sgd(RATE, momentum))


def gradient(work: Workload) -> Program:
    """A bare gradient, written over the last one."""

    def step(_: Any, inputs: Any) -> Any:
        return jax.grad(work.loss)(*inputs)

    return Program(step, work.params, (work.params, work.batch))
