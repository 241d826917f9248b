"""Seeds and settings in one vmap, spread over the devices. Stop it, and it resumes."""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
import orbax.checkpoint as ocp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import srkcd_optax as so

RADII, SEEDS, LEGS, LEG = jnp.array([1e-4, 1e-3, 1e-2, 1e-1]), 4, 10, 50
net = nn.Sequential([nn.Dense(16), jnp.tanh, nn.Dense(16), jnp.tanh, nn.Dense(1)])
x = jnp.linspace(-1, 1, 64)[:, None]


def loss(params: Any) -> jax.Array:
    return jnp.mean((net.apply(params, x) - jnp.sin(6 * x)) ** 2)


def optimizer(radius: jax.Array) -> optax.GradientTransformationExtraArgs:
    return so.srkcd_kronecker(LEGS * LEG, radius=radius)  # the setting is traced


def start(radius: jax.Array, seed: jax.Array) -> dict[str, Any]:
    params = net.init(jax.random.key(seed), x)
    return {"params": params, "state": optimizer(radius).init(params), "losses": jnp.zeros(LEGS)}


def advance(radius: jax.Array, run: dict[str, Any], leg: int) -> dict[str, Any]:
    def step(_: int, carry: Any) -> Any:
        params, state = carry
        grads = jax.grad(loss)(params)
        updates, state = optimizer(radius).update(grads, state, params, grad=grads, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, LEG, step, (run["params"], run["state"]))
    return {"params": params, "state": state, "losses": run["losses"].at[leg].set(loss(params))}


# Each device gets a share of the 16 runs. Under shard_map, none waits for another's stages.
mesh = jax.make_mesh((jax.device_count(),), ("runs",), axis_types=(AxisType.Auto,))
each, shared = PartitionSpec("runs"), PartitionSpec()
settings = jnp.repeat(RADII, SEEDS), jnp.tile(jnp.arange(SEEDS), len(RADII))
radii, seeds = jax.device_put(settings, NamedSharding(mesh, each))
runs = jax.jit(jax.vmap(start), out_shardings=radii.sharding)(radii, seeds)
specs = {"mesh": mesh, "in_specs": (each, each, shared), "out_specs": each, "check_vma": False}
advance_all = jax.jit(jax.shard_map(jax.vmap(advance, (0, 0, None)), **specs))

with ocp.CheckpointManager(Path("sweep_checkpoints").resolve()) as manager:
    if done := manager.latest_step() or 0:
        print(f"Resuming after leg {done}")
        runs = manager.restore(done, args=ocp.args.StandardRestore(runs))
    for leg in range(done, LEGS):
        runs = advance_all(radii, runs, leg)
        manager.save(leg + 1, args=ocp.args.StandardSave(runs))

losses = jax.device_get(runs["losses"]).reshape(len(RADII), SEEDS, LEGS)
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for i, radius in enumerate(RADII):
    print(f"radius {radius:.0e}: the median loss is {jnp.median(losses[i, :, -1]):.1e}")
    lines = axes.semilogy(LEG * jnp.arange(1, LEGS + 1), losses[i].T, color=f"C{i}")
    lines[0].set_label(f"radius {radius:.0e}")
axes.set(xlabel="step", ylabel="loss")
axes.legend()
figure.savefig("sweep.png")
