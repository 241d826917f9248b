"""A curve fit in raw units, and an inverse problem with a bounded constant."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import srkcd_optax as so


@jax.default_matmul_precision("highest")  # or a GPU or TPU rounds the products
def minimise(tx: Any, loss: Any, params: Any, batch: Any, steps: int) -> Any:
    """Returns the parameters after each step."""

    def step(carry: Any, _: None) -> Any:
        params, state = carry
        grads = jax.grad(loss)(params, batch)
        updates, state = tx.update(grads, state, params, grad=grads, value_fn=loss, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)[1]


# A fluorescence decay, in photons and seconds. The parameters span twelve orders of magnitude.
def decay(w: Any, t: jax.Array) -> jax.Array:
    return w["height"] * jnp.exp(-t / w["lifetime"]) + w["background"]


t = jnp.linspace(0, 4e-8, 100)
counts = jax.random.poisson(jax.random.key(0), 5e3 * jnp.exp(-t / 4e-9) + 20).astype(float)
misfit = so.least_squares(lambda w, row: (decay(w, row[0]) - row[1]) / jnp.sqrt(row[1]))
guess = jax.tree.map(jnp.float32, {"height": 1e3, "lifetime": 1e-8, "background": 1.0})
fit = jax.tree.map(
    lambda x: x[-1], minimise(so.srkcd_gauss_newton(50), misfit, guess, (t, counts), 50)
)
print(", ".join(f"{name} = {value:.4g}" for name, value in fit.items()))

# A network u that fits noisy data and solves u' = k u (1 - u), for an unknown k in [0, 10].
net = nn.Sequential([nn.Dense(16), jnp.tanh, nn.Dense(16), jnp.tanh, nn.Dense(1), jnp.squeeze])


def logistic(params: Any, time: jax.Array) -> jax.Array:
    u, slope = jax.value_and_grad(net.apply, 1)(params["net"], time)
    return 0.1 * (slope - params["k"] * u * (1 - u))


def project(params: Any) -> Any:
    return {**params, "k": jnp.clip(params["k"], 0, 10)}


times = jnp.linspace(-1, 1, 40)[:, None]
seen = jax.nn.sigmoid(4 * times[:, 0]) + 0.01 * jax.random.normal(jax.random.key(1), (40,))
loss = so.least_squares(
    {"ode": logistic, "data": lambda p, row: net.apply(p["net"], row[0]) - row[1]}
)
start = {"net": net.init(jax.random.key(2), times[0]), "k": jnp.zeros(())}
batch = {"ode": jnp.linspace(-1, 1, 200)[:, None], "data": (times, seen)}
rates = minimise(so.srkcd_kronecker(1500, project=project), loss, start, batch, 1500)["k"]
print(f"k = {rates[-1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.semilogy(t, counts, ".", t, decay(fit, t))
left.set(xlabel="seconds", ylabel="photons", title="the data and the fit")
right.plot(rates)
right.axhline(4, color="gray", linestyle=":")
right.set(xlabel="step", ylabel="k", title="the constant and its true value")
figure.savefig("fits.png")
