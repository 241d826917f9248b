"""Whatever comes before them in a chain, they do not diverge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.library.automatic.each import each
from tests.support import CURVATURES, assert_close, bowl, history

pytestmark = each
START = np.zeros(3, np.float32)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_longer_gradient(build, noise):
    shifts = noise * np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)

    @jax.jit
    def run(factor, rate):
        tx = optax.chain(optax.scale(factor), build(rate, 600))
        return history(tx, lambda w, shift: bowl(w - shift), START, shift=shifts)[0]

    for factor in (0.3, 2.0, 3.0, 10.0, 1000.0):
        for rate in (2.5, 100.0):
            points = run(factor, rate)
            assert jax.vmap(bowl)(points).max() <= bowl(START)
            assert_close(points[-1], np.ones(3), 1e-3 + 10 * noise)


def test_weight_decay_of_any_size(build):
    @jax.jit
    def run(decay, rate):
        return history(
            optax.chain(optax.add_decayed_weights(decay), build(rate, 400)), bowl, START, 400
        )

    for decay in (1e-3, 0.1, 10.0, 1000.0):
        for rate in (2.5, 100.0):
            points = run(decay, rate)[0]
            assert jnp.abs(points).max() < 10
            np.testing.assert_allclose(points[-1], CURVATURES / (CURVATURES + decay), rtol=1e-2)


@pytest.mark.parametrize(
    "before",
    [optax.trace(0.9), optax.ema(0.9), optax.scale_by_adam(), optax.clip_by_global_norm(0.1)],
    ids=["momentum", "average", "adam", "clip"],
)
def test_other_transformations(build, before):
    losses = jax.vmap(bowl)(history(optax.chain(before, build(2.5, 600)), bowl, START, 600)[0])
    assert losses.max() < 10 * bowl(START) and losses[-50:].max() < 1e-2 * bowl(START)
