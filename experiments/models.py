"""The networks, in Flax."""

from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

_GLOROT = nn.initializers.glorot_uniform()


class PatchConv(nn.Module):
    """A 3x3 `nn.Conv` of one channel without padding, as a matrix product.

    XLA's CPU convolution is slow inside a loop. The bias rides along as a tenth
    input, which saves a pass over the activations in each direction.
    """

    features: int

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        kernel = self.param("kernel", _GLOROT, (3, 3, 1, self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        count, rows, columns = images.shape[0], images.shape[1] - 2, images.shape[2] - 2
        shifts = [images[:, i : i + rows, j : j + columns, 0] for i in range(3) for j in range(3)]
        patches = jnp.stack([*shifts, jnp.ones_like(shifts[0])], axis=-1)
        weights = jnp.concatenate([kernel.reshape(9, -1), bias[None]])
        return (patches.reshape(-1, 10) @ weights).reshape(count, rows, columns, -1)


class CNN(nn.Module):
    """The paper's network. It maps images of bytes to logits."""

    filters: int = 32
    hidden: int = 128
    native_conv: bool = False

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = images[..., None].astype(jnp.float32) / 255
        if self.native_conv:
            x = nn.Conv(self.filters, (3, 3), padding="VALID", kernel_init=_GLOROT, name="conv")(x)
        else:
            x = PatchConv(self.filters, name="conv")(x)
        x = nn.relu(x).reshape(len(x), -1)
        x = nn.relu(nn.Dense(self.hidden, kernel_init=_GLOROT, name="hidden")(x))
        return nn.Dense(10, kernel_init=_GLOROT, name="logits")(x)


class MLP(nn.Module):
    """Dense layers of the given widths; the last one has no activation."""

    widths: Sequence[int]
    activation: Callable[[jax.Array], jax.Array] = nn.relu
    kernel_init: nn.initializers.Initializer = _GLOROT

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width, kernel_init=self.kernel_init)(x))
        return nn.Dense(self.widths[-1], kernel_init=self.kernel_init)(x)


def init_cnn(model: CNN, seed: int) -> Any:
    return model.init(jax.random.key(seed), jnp.zeros((1, 28, 28), jnp.uint8))


def cross_entropy(logits: Any, labels: Any) -> jax.Array:
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, labels))
