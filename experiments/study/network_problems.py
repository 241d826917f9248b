"""The study's neural networks. Each is scored by its training loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.common import training
from experiments.common.data import Digits
from experiments.models import CNN, MLP, cross_entropy, init_cnn
from experiments.study.problem import Problem

Field = Callable[[jax.Array], jax.Array]

_SCORED_IMAGES = 4000


def _field_problem(
    widths: tuple[int, ...], points: np.ndarray, misfit: Callable[[Field, Any], jax.Array]
) -> Problem:
    """Fits a scalar tanh network, which `misfit` gets as a function of many points."""
    model, points = MLP((*widths, 1), jnp.tanh), points.astype(np.float32)

    def loss(params: Any, batch: Any) -> jax.Array:
        return misfit(lambda x: jnp.squeeze(model.apply(params, x), 1), batch)  # type: ignore[arg-type]

    return Problem(lambda seed: model.init(jax.random.key(seed), points), loss, points, 6000)


def _partial(field: Field, axis: int) -> Field:
    return lambda x: jax.jvp(field, (x,), (jnp.zeros_like(x).at[:, axis].set(1),))[1]


def poisson_pinn() -> Problem:
    """-u'' = f on [-1, 1] with zero ends, whose solution is sin πx + 0.1 sin 4πx."""

    def misfit(u: Field, x: jax.Array) -> jax.Array:
        phase = jnp.pi * x[:, 0]
        source = jnp.pi**2 * (jnp.sin(phase) + 1.6 * jnp.sin(4 * phase))
        residual = (_partial(_partial(u, 0), 0)(x) + source) / jnp.pi**2
        return jnp.mean(residual**2) + jnp.mean(u(jnp.array([[-1.0], [1.0]], x.dtype)) ** 2)

    return _field_problem((32, 32), np.linspace(-1, 1, 64)[:, None], misfit)


def burgers_pinn() -> Problem:
    """u_t + u u_x = 0.05 u_xx on [-1, 1] for t in [0, 1], from -sin πx, with zero ends."""

    def misfit(u: Field, points: jax.Array) -> jax.Array:
        u_x = _partial(u, 0)
        residual = (
            _partial(u, 1)(points) + u(points) * u_x(points) - 0.05 * _partial(u_x, 0)(points)
        )
        line = jnp.linspace(-1, 1, 32, dtype=points.dtype)
        start = jnp.stack([line, jnp.zeros_like(line)], axis=1)
        ends = jnp.stack([jnp.sign(line), jnp.abs(line)], axis=1)
        wanted = jnp.concatenate([-jnp.sin(jnp.pi * line), jnp.zeros_like(line)])
        return jnp.mean(residual**2) + jnp.mean((u(jnp.concatenate([start, ends])) - wanted) ** 2)

    points = np.random.default_rng(0).uniform([-1, 0], [1, 1], (192, 2))
    return _field_problem((20, 20), points, misfit)


def smooth_regression() -> Problem:
    """Least squares on sin 3x cos 2y + xy at 256 points of the square [-1, 1]²."""

    def misfit(u: Field, points: jax.Array) -> jax.Array:
        x, y = points[:, 0], points[:, 1]
        return jnp.mean((u(points) - jnp.sin(3 * x) * jnp.cos(2 * y) - x * y) ** 2)

    return _field_problem((32, 32), np.random.default_rng(0).uniform(-1, 1, (256, 2)), misfit)


def mnist_mlp(digits: Digits) -> Problem:
    """One hidden layer of 128 ReLUs, on batches of 128."""
    model = MLP((128, 10))

    def loss(params: Any, batch: Any) -> jax.Array:
        pixels = batch.images.reshape(len(batch.images), -1).astype(jnp.float32) / 255
        return cross_entropy(model.apply(params, pixels), batch.labels)

    def init(seed: int) -> Any:
        return model.init(jax.random.key(seed), jnp.zeros((1, 784)))

    sample, compiled = digits.train.take(slice(_SCORED_IMAGES)), jax.jit(loss)
    return Problem(init, loss, digits.train, 2000, 128, lambda p: float(compiled(p, sample)))


def mnist_cnn(digits: Digits, filters: int = 32, hidden: int = 128) -> Problem:
    """The paper's network, on batches of 32."""
    model, sample = CNN(filters, hidden), digits.train.take(slice(_SCORED_IMAGES))
    return Problem(
        init=lambda seed: init_cnn(model, seed),
        loss=lambda params, batch: cross_entropy(model.apply(params, batch.images), batch.labels),
        data=digits.train,
        budget=400,
        batch_size=32,
        score=lambda params: training.evaluate(model, params, sample)[0],
    )
