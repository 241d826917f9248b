"""The paper's idea: at a learning rate where SGD diverges, five stages train a network."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import srkcd_optax as so

RATE, STEPS = 0.02, 500


class Net(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(1)(nn.gelu(nn.Dense(64)(x)))[:, 0]


def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first feature is ten times the others, which makes the problem stiff."""
    x = jax.random.normal(key, (128, 4))
    return x * jnp.array([10.0, 1, 1, 1]), x[:, 0] + jnp.sin(x[:, 1]) + x[:, 2] * x[:, 3]


@jax.jit
def train_step(state: so.flax.TrainState, key: jax.Array) -> tuple[so.flax.TrainState, jax.Array]:
    x, y = draw(key)

    def loss_fn(params: Any) -> jax.Array:
        return jnp.mean((state.apply_fn(params, x) - y) ** 2)

    loss, grads = jax.value_and_grad(loss_fn)(state.params)
    return state.apply_gradients(grads=grads, value_fn=loss_fn), loss  # the stages call loss_fn


def train(tx: optax.GradientTransformation) -> jax.Array:
    params = Net().init(jax.random.key(0), jnp.zeros((1, 4)))
    state, losses = so.flax.TrainState.create(apply_fn=Net().apply, params=params, tx=tx), []
    for key in jax.random.split(jax.random.key(1), STEPS):
        state, loss = train_step(state, key)
        losses.append(loss)
    return jnp.array(losses)


curves = {
    f"SGD at {RATE}": train(optax.sgd(RATE)),
    f"SGD at {RATE / 8}": train(optax.sgd(RATE / 8)),
    f"5 stages at {RATE}": train(so.srkcd(RATE, stages=5, damping=1.0)),
}
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, losses in curves.items():
    print(f"{name}: the last loss is {losses[-1]:.3g}")
    axes.plot(jnp.nan_to_num(losses, nan=1e4).clip(max=1e4), label=name)
axes.set(xlabel="step", ylabel="loss on the batch", yscale="log", ylim=(1e-2, 1e3))
axes.legend()
figure.savefig("five_stages.png")
