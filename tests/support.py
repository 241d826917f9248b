"""A training loop and small problems that the library's tests share."""

import contextlib
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

CURVATURES = np.array([0.1, 1.0, 4.0], np.float32)

# For long runs. The suite's default compiles faster, and runs ten times slower.
optimised_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})


def slow(*values, **options):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def bowl(w):
    """Its minimum is at 1."""
    return jnp.sum(CURVATURES * (w - 1) ** 2) / 2


def quadratic(curvatures):
    return lambda w: jnp.sum(curvatures * w**2) / 2


def network(seed, width=16):
    """The layers of a small network from one number to one."""
    rng, sides = np.random.default_rng(seed), ((1, width), (width, width), (width, 1))
    return [
        {"w": np.float32(rng.normal(size=s) * (2 / sum(s)) ** 0.5), "b": np.zeros(s[1], "float32")}
        for s in sides
    ]


def predict(layers, x, activation=jnp.tanh):
    for layer in layers[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def step(tx, loss, params, state, *, pass_grad=False, **batch):
    """One update, called the way the README does."""
    grads = jax.grad(loss, allow_int=True)(params, **batch)
    grads = jax.tree.map(lambda g: g.conj() if jnp.iscomplexobj(g) else g, grads)
    extra = {"grad": grads} if pass_grad else {}
    updates, state = tx.update(
        grads, state, params, value_fn=loss, full_params=params, **extra, **batch
    )
    return optax.apply_updates(params, updates), state


def repeated(times, step, carry, *arguments):
    """Waits for each call, or those on several devices could overtake one another."""
    for _ in range(times):
        carry = jax.block_until_ready(step(carry, *arguments))
    return carry


def history(tx, loss, params, steps=None, *, pass_grad=False, **batches):
    """The parameters and the state after each update. `batches` has a row for each."""

    def body(carry, batch):
        carry = step(tx, loss, *carry, pass_grad=pass_grad, **batch)
        return carry, carry

    return jax.lax.scan(body, (params, tx.init(params)), batches, length=steps)[1]


def train(tx, loss, params, steps=None, **options):
    """The last entry of `history`."""
    return jax.tree.map(lambda x: x[-1], history(tx, loss, params, steps, **options))


def assert_close(actual, expected, tolerance=1e-5):
    actual, expected = jax.device_get((actual, expected))
    chex.assert_tree_all_finite(actual)
    chex.assert_trees_all_close(actual, expected, rtol=tolerance, atol=tolerance)


def shaped_like_the_parameters(tx, state):
    return jax.tree.leaves(
        optax.tree.map_params(tx, lambda x: x, state, transform_non_params=lambda _: None)
    )


class Counted:
    """Counts the gradients of a loss as they run."""

    def __init__(self, loss):
        self._loss, self._calls = loss, []

    def gradient(self, params):
        jax.debug.callback(lambda: self._calls.append(1))
        return jax.grad(self._loss)(params)

    @property
    def count(self):
        jax.effects_barrier()
        return len(self._calls)


def data_parallel(function, in_specs, **options):
    mesh = jax.make_mesh((8,), ("data",), axis_types=(AxisType.Auto,))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=P(), **options))


@contextlib.contextmanager
def compilations():
    seen, listening = [], True  # the oldest supported JAX cannot remove one listener

    def listen(event, duration, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        listening = False
