"""Models with a batch each. Only their shapes matter, so the data is random."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import srkcd_optax as so
from experiments.models import CNN, MLP, cross_entropy


class Workload(NamedTuple):
    params: Any
    loss: Callable[[Any, Any], jax.Array]
    batch: Any
    squares: Any = None  # the same loss as a `least_squares`, if it has that form


def _classifier(model: Any, inputs: jax.Array, key: jax.Array) -> Workload:
    def loss(params: Any, batch: Any) -> jax.Array:
        return cross_entropy(model.apply(params, batch[0]), batch[1])

    def root(params: Any, example: Any) -> jax.Array:
        return jnp.sqrt(loss(params, jax.tree.map(lambda x: x[None], example)) + 1e-12)

    batch = inputs, jnp.arange(len(inputs)) % 10
    return Workload(model.init(key, inputs), loss, batch, so.least_squares(root))


def cnn(model: CNN, key: jax.Array) -> Workload:
    return _classifier(model, jax.random.bits(key, (32, 28, 28), jnp.uint8), key)


def mlp(width: int, batch_size: int, key: jax.Array) -> Workload:
    """Three square layers and a head."""
    inputs = jax.random.normal(key, (batch_size, width))
    return _classifier(MLP((width, width, width, 10), jnp.tanh), inputs, key)


def wide_mlp(widths: tuple[int, ...], key: jax.Array) -> Workload:
    """On 32 images: the gradient is cheap for so many parameters."""
    return _classifier(MLP((*widths, 10), jnp.tanh), jax.random.normal(key, (32, 784)), key)


def deep(layers: int, width: int, key: jax.Array) -> Workload:
    """Equal layers, on eight examples."""
    model, batch = MLP((width,) * layers, jnp.tanh), jax.random.normal(key, (8, width))
    return Workload(
        model.init(key, batch), lambda p, x: jnp.mean((model.apply(p, x) - x) ** 2), batch
    )


def with_cheap_loss(work: Workload) -> Workload:
    """A sum over the leaves, so that the optimizer is all there is to compile."""

    def loss(params: Any, centre: jax.Array) -> jax.Array:
        return sum((jnp.sum((leaf - centre) ** 2) for leaf in jax.tree.leaves(params)), 0 * centre)

    return Workload(work.params, loss, jnp.ones(()))


def frozen_layer(side: int, key: jax.Array) -> Workload:
    """A few parameters before a large matrix, which is the batch."""

    def loss(params: jax.Array, matrix: jax.Array) -> jax.Array:
        return jnp.mean((jnp.tanh(matrix @ jnp.resize(params, (side,))) - 0.1) ** 2)

    return Workload(
        jax.random.normal(key, (32,)), loss, jax.random.normal(key, (side, side)) / side**0.5
    )


def small_leaves(count: int, key: jax.Array) -> Workload:
    """So little arithmetic that the cost of each leaf is all there is."""

    def loss(params: Any, batch: jax.Array) -> jax.Array:
        return jnp.sum(jnp.tanh(jnp.stack(params) @ batch) ** 2)

    return Workload(list(jax.random.normal(key, (count, 16))), loss, jnp.eye(16))


def pinn(width: int, points: int, key: jax.Array) -> Workload:
    """Burgers' equation on three tanh layers, with derivatives taken as users take them."""
    model, batch = MLP((width, width, width, 1), jnp.tanh), jax.random.uniform(key, (points, 2))

    def residuals(params: Any, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        def u(x: jax.Array, t: jax.Array) -> jax.Array:
            return jnp.sum(model.apply(params, jnp.stack([x, t])))  # type: ignore[arg-type]

        (x, t), u_x = point, jax.grad(u)
        inside = jax.grad(u, 1)(x, t) + u(x, t) * u_x(x, t) - 0.01 * jax.grad(u_x)(x, t)
        return inside, u(x, 0 * t) + jnp.sin(jnp.pi * x)

    def loss(params: Any, batch: jax.Array) -> jax.Array:
        inside, start = jax.vmap(residuals, (None, 0))(params, batch)
        return jnp.mean(inside**2 + start**2)

    return Workload(model.init(key, batch), loss, batch, so.least_squares(residuals))
