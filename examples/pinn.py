"""A PINN with Fourier features, a modified MLP and loss balancing, for Helmholtz's equation."""

import sys
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import srkcd_optax as so

NAME = sys.argv[1] if len(sys.argv) > 1 else "kronecker"  # or "adam", or "gauss_newton"
STEPS = 300 if NAME == "gauss_newton" else 4000
tx = {
    "adam": optax.adam(optax.cosine_decay_schedule(1e-2, STEPS)),
    "kronecker": so.srkcd_kronecker(STEPS),
    "gauss_newton": so.srkcd_gauss_newton(STEPS),
}[NAME]
FREQUENCIES = 3 * jax.random.normal(jax.random.key(0), (2, 16))


class ModifiedMLP(nn.Module):
    @nn.compact
    def __call__(self, point: jax.Array) -> jax.Array:
        h = jnp.concatenate([jnp.sin(point @ FREQUENCIES), jnp.cos(point @ FREQUENCIES)], -1)
        u, v = jnp.tanh(nn.Dense(24)(h)), jnp.tanh(nn.Dense(24)(h))
        for _ in range(2):
            h = u + jnp.tanh(nn.Dense(24)(h)) * (v - u)
        return nn.Dense(1)(h)[..., 0]


def exact(point: jax.Array) -> jax.Array:
    return jnp.sin(jnp.pi * point[..., 0]) * jnp.sin(2 * jnp.pi * point[..., 1])


def equation(params: Any, point: jax.Array) -> jax.Array:
    laplacian = jnp.trace(jax.hessian(net.apply, 1)(params, point))
    return laplacian + net.apply(params, point) - (1 - 5 * jnp.pi**2) * exact(point)


net = ModifiedMLP()
loss = so.least_squares({"inside": equation, "edge": net.apply})  # each gives one point's residual


def draw(key: jax.Array) -> dict[str, jax.Array]:
    inside, edge = jnp.split(jax.random.uniform(key, (320, 2), minval=-1), [256])
    return {"inside": inside, "edge": edge / jnp.max(jnp.abs(edge), axis=1, keepdims=True)}


@jax.jit
def balance(params: Any, weights: dict[str, Any], key: jax.Array) -> dict[str, Any]:
    """Moves towards the weights that make the terms' gradients equally long."""
    norms = {k: optax.tree.norm(g) for k, g in jax.jacrev(loss.terms)(params, draw(key)).items()}
    return {k: 0.9 * weights[k] + 0.1 * sum(norms.values()) / norms[k] for k in norms}


@jax.jit
@jax.default_matmul_precision("highest")  # or a GPU or TPU rounds the products
def step(params: Any, state: Any, weights: dict[str, Any], key: jax.Array) -> tuple[Any, Any]:
    data = {"batch": draw(key), "weights": weights}
    grads = jax.grad(loss)(params, **data)
    updates, state = tx.update(grads, state, params, grad=grads, value_fn=loss, **data)
    return optax.apply_updates(params, updates), state


params = net.init(jax.random.key(1), jnp.zeros(2))
state, weights = tx.init(params), {"inside": 1.0, "edge": 1.0}
for k, key in enumerate(jax.random.split(jax.random.key(2), STEPS)):
    if k % (STEPS // 20) == 0:
        weights = balance(params, weights, key)
    params, state = step(params, state, weights, key)

grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-1, 1, 101)] * 2), axis=-1)
with jax.default_matmul_precision("highest"):
    found = net.apply(params, grid)
error = jnp.linalg.norm(found - exact(grid)) / jnp.linalg.norm(exact(grid))
print(f"{NAME}: the relative L2 error is {error:.1e}")
figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for axes, field, title in zip(panels, (found, found - exact(grid)), (NAME, "error"), strict=True):
    figure.colorbar(axes.imshow(field, "RdBu", extent=(-1, 1, -1, 1), origin="lower"))
    axes.set_title(title)
figure.savefig("pinn.png")
