"""The paper's convex experiment: final loss against learning rate, on a diagonal quadratic."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.common import cli, console, plotting, results, training
from experiments.common.data import batch_indices
from experiments.common.errors import require
from experiments.common.results import Record

OVERSHOOT = 1.1  # the sweep ends at this multiple of the predicted limit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Sweep the learning rate of GD, SGD and SRKCD on the paper's convex problem."""

    samples: int = 1000
    """N, the number of data vectors."""
    dimension: int = 50
    """d, the number of parameters."""
    batch_size: int = 32
    epochs: int = 3
    gd_steps: int = 15
    stages: tuple[int, ...] = (2, 3, 4, 5)
    rates: int = 1100
    """Learning rates for each method."""


def make_data(samples: int, dimension: int, seed: int) -> np.ndarray:
    """Coordinate j of each vector is normal, with mean 1 + 10 j / d and deviation 1."""
    means = 1 + 10 * np.arange(dimension) / dimension
    return np.random.default_rng(seed).normal(means, 1.0, (samples, dimension))


def curvatures(data: np.ndarray) -> np.ndarray:
    return 2 * np.mean(data**2, axis=0) / data.shape[1]


def loss(params: jax.Array, batch: jax.Array) -> jax.Array:
    return jnp.mean(batch**2 * params[None] ** 2)


@functools.partial(jax.jit, static_argnames="stages")
def _final_points(stages: int, rates: jax.Array, batches: jax.Array) -> jax.Array:
    def descend(rate: jax.Array) -> jax.Array:
        tx = training.optimizer(rate, stages)

        def step(carry: Any, batch: jax.Array) -> tuple[Any, None]:
            params, state = carry
            grads = jax.grad(loss)(params, batch)
            updates, state = tx.update(grads, state, params, value_fn=loss, batch=batch)
            return (optax.apply_updates(params, updates), state), None

        start = jnp.ones(batches.shape[-1], batches.dtype)  # the paper gives no starting point
        return jax.lax.scan(step, (start, tx.init(start)), batches)[0][0]

    return jax.vmap(descend)(rates)


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("samples", "dimension", "batch_size", "epochs", "gd_steps", "rates")
    require(all(1 <= s <= 10_000 for s in options.stages), "--stages must be from 1 to 10000.")
    data = make_data(options.samples, options.dimension, options.seed)
    spectrum = curvatures(data)
    steps = options.epochs * (options.samples // options.batch_size)
    batches = data[batch_indices(options.samples, options.batch_size, steps, options.seed)]
    methods = [("GD", 1, np.stack([data] * options.gd_steps))]
    methods += [(training.method_name(s), s, batches) for s in dict.fromkeys((1, *options.stages))]

    curves = []
    for name, stages, feed in methods:
        predicted = so.stability.limit(stages) / spectrum.max()
        rates = np.linspace(0, OVERSHOOT * predicted, options.rates + 1, dtype=np.float32)[1:]
        points = np.asarray(_final_points(stages, rates, feed), np.float64)
        losses = points**2 @ spectrum / 2
        # A run is stable if no coordinate has grown from its start at 1.
        stable = np.all(np.abs(points) <= 1, axis=1)
        curves.append(
            {
                "name": name,
                "stages": stages,
                "predicted_limit": predicted,
                "measured_limit": np.max(rates[stable], initial=0),
                "learning_rates": rates,
                "losses": np.minimum(losses, 1e30).astype(np.float32),
            }
        )
    extremes = {"min_curvature": spectrum.min(), "max_curvature": spectrum.max()}
    return results.settings_of(options), {**extremes, "curves": curves}


def _draw(axis: Any, curve: Record) -> None:
    losses = results.floats(curve["losses"])
    axis.semilogy(curve["learning_rates"], np.clip(losses, 1e-30, 1e30), linewidth=1)
    label = "2/L" if curve["stages"] == 1 else "b/L"
    axis.axvline(curve["predicted_limit"], color="k", linestyle="--", label=label)
    axis.set(title=curve["name"], xlabel="learning rate", ylabel="final loss")
    axis.set_ylim(np.clip(losses.min() / 3, 1e-30, 1), 1e3)


def report(record: Record, out: Path) -> None:
    found = record["results"]
    low, high, curves = found["min_curvature"], found["max_curvature"], found["curves"]
    print(f"Curvature from {low:.4g} to L = {high:.4g}; 2/(λmin+λmax) = {2 / (low + high):.4g}")
    rows = [
        [
            c["name"],
            c["predicted_limit"],
            c["measured_limit"],
            c["measured_limit"] / c["predicted_limit"],
        ]
        for c in curves
    ]
    print(console.table(["method", "predicted limit b/L", "measured limit", "ratio"], rows))

    with plotting.figure(out / "convex_sgd.png", 1, 2) as axes:
        for axis, curve in zip(axes, curves[:2], strict=True):
            _draw(axis, curve)
            axis.axvline(2 / (low + high), color="C1", linestyle=":", label="2/(λmin+λmax)")
            axis.legend(loc="upper left")
    if staged := curves[2:]:
        with plotting.figure(out / "convex_srkcd.png", -(-len(staged) // 2), 2) as axes:
            for axis, curve in zip(axes, staged, strict=False):
                _draw(axis, curve)
                axis.axvline(2 / high, color="C1", linestyle=":", label="2/L, SGD's limit")
                axis.legend(loc="upper center")


SCRIPT = cli.Script("convex", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
