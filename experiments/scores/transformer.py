"""A small causal transformer that predicts the next byte of Python's language reference."""

import hashlib
from pydoc_data.topics import topics
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from experiments.models import cross_entropy
from experiments.study.problem import Problem

_WINDOW, _BATCH, _SCORED_WINDOWS = 32, 16, 512
_SYMBOLS = 128


class Transformer(nn.Module):
    width: int = 48
    heads: int = 4
    blocks: int = 2

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        places = self.param("places", nn.initializers.normal(0.02), (1, _WINDOW, self.width))
        x, mask = nn.Embed(_SYMBOLS, self.width)(tokens) + places, nn.make_causal_mask(tokens)
        for _ in range(self.blocks):
            x += nn.MultiHeadDotProductAttention(self.heads)(nn.LayerNorm()(x), mask=mask)
            x += nn.Dense(self.width)(nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x))))
        return nn.Dense(_SYMBOLS)(nn.LayerNorm()(x))


def text() -> bytes:
    """It comes with Python, and so differs between its versions."""
    return "".join(topics[name] for name in sorted(topics)).encode("ascii", "ignore")


def digest() -> str:
    return hashlib.sha256(text()).hexdigest()[:16]


def language_model() -> Problem:
    tokens, model = np.frombuffer(text(), np.uint8).astype(np.int32), Transformer()
    windows = tokens[: len(tokens) // (_WINDOW + 1) * (_WINDOW + 1)].reshape(-1, _WINDOW + 1)

    def loss(params: Any, batch: jax.Array) -> jax.Array:
        return cross_entropy(model.apply(params, batch[:, :-1]), batch[:, 1:])

    def init(seed: int) -> Any:
        return model.init(jax.random.key(seed), windows[:1, :-1])

    sample, compiled = windows[:: len(windows) // _SCORED_WINDOWS], jax.jit(loss)
    return Problem(init, loss, windows, 1000, _BATCH, lambda p: float(compiled(p, sample)))
