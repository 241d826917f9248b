"""Trains and evaluates the CNN with SGD or SRKCD."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.common.data import Split, batch_indices
from experiments.models import CNN, cross_entropy, init_cnn

CHUNK = 25  # steps per compiled call
CLIP, DECAY = 1.0, 1e-4
_EVALUATION_BATCH = 250


class Trained(NamedTuple):
    params: Any
    losses: np.ndarray  # each step's batch loss, before the step


def method_name(stages: int) -> str:
    return "SGD" if stages == 1 else f"SRKCD s={stages}"


def optimizer(
    learning_rate: Any, stages: int, chained: bool = False
) -> optax.GradientTransformationExtraArgs:
    """SRKCD, or Optax's own SGD for one stage. If `chained`, after clipping and weight decay."""
    tx = optax.sgd(learning_rate) if stages == 1 else so.srkcd(learning_rate, stages)
    before = [optax.clip_by_global_norm(CLIP), optax.add_decayed_weights(DECAY)] if chained else []
    return optax.chain(*before, tx)


@functools.partial(
    jax.jit, static_argnames=("model", "stages", "chained"), donate_argnames="params"
)
def _train_chunk(
    model: CNN, stages: int, chained: bool, learning_rate: float, params: Any, batches: Split
) -> tuple[Any, tuple[jax.Array, jax.Array]]:
    tx = optimizer(learning_rate, stages, chained)

    def step(carry: tuple[Any, Any], batch: Split) -> tuple[Any, Any]:
        def loss(params: Any) -> tuple[jax.Array, Any]:
            logits = model.apply(params, batch.images)
            return cross_entropy(logits, batch.labels), logits

        params, state = carry
        (value, logits), grads = jax.value_and_grad(loss, has_aux=True)(params)
        updates, state = tx.update(grads, state, params, grad=grads, value_fn=lambda p: loss(p)[0])
        responds = jnp.any(jnp.abs(logits - logits[:1]) > 0)
        return (optax.apply_updates(params, updates), state), (value, responds)

    # At a constant learning rate neither optimizer keeps anything between steps.
    (params, _), history = jax.lax.scan(step, (params, tx.init(params)), batches)
    return params, history


def train(
    model: CNN,
    data: Split,
    *,
    stages: int,
    learning_rate: float,
    steps: int,
    batch_size: int,
    seed: int,
    chained: bool = False,
    patience: int = 0,
    on_progress: Callable[[np.ndarray], object] = lambda losses: None,
) -> Trained:
    """Trains from a fresh start. The seed fixes the weights and the batches.

    With `patience` above 0, training stops once the network is dead: for that many
    steps in a row, its output has been NaN or the same for a whole batch.
    """
    params = init_cnn(model, seed)
    indices = batch_indices(len(data.labels), batch_size, steps, seed)
    losses: list[float] = []
    responses: list[bool] = []
    for start in range(0, steps, CHUNK):
        batches = data.take(indices[start : start + CHUNK])
        params, history = _train_chunk(model, stages, chained, learning_rate, params, batches)
        values, responds = jax.device_get(history)
        losses.extend(values)
        responses.extend(responds)
        on_progress(values)
        if 0 < patience <= len(responses) and not any(responses[-patience:]):
            break
    return Trained(params, np.array(losses))


@functools.partial(jax.jit, static_argnames="model")
def _totals(model: CNN, params: Any, batch: Split) -> jax.Array:
    logits: Any = model.apply(params, batch.images)
    correct = jnp.sum(jnp.argmax(logits, axis=-1) == batch.labels)
    return jnp.stack([cross_entropy(logits, batch.labels) * len(logits), correct])


def evaluate(model: CNN, params: Any, data: Split) -> tuple[float, float]:
    """Returns the mean loss and the accuracy."""
    size = len(data.labels)
    parts = (data.take(slice(i, i + _EVALUATION_BATCH)) for i in range(0, size, _EVALUATION_BATCH))
    loss, correct = np.array([_totals(model, params, p) for p in parts], np.float64).sum(axis=0)
    return float(loss / size), float(correct / size)
