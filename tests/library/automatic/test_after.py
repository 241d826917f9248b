"""What comes after them in a chain, or beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests.library.automatic.each import each
from tests.support import assert_close, bowl, history, network, optimised_jit, predict, train

GRID = np.linspace(-1, 1, 64, dtype=np.float32)[:, None]


@each
@pytest.mark.parametrize("size", [1, 3])
def test_an_average_of_the_updates_converges(build, size):
    @jax.jit
    def run(decay):
        tx = optax.chain(build(10.0, 1000), optax.ema(decay))
        return history(tx, lambda w: bowl(jnp.resize(w, 3)), jnp.zeros(size), 1000)[0]

    for decay, tolerance in ((0.5, 1e-4), (0.9, 1e-4), (0.99, 0.2)):
        points = run(decay)
        assert np.abs(points - 1).max() < 5
        assert_close(points[-1], np.ones(size), tolerance)


@each
@pytest.mark.slow
def test_so_it_does_on_a_network(build):
    def loss(layers):
        return jnp.mean((predict(layers, GRID) - jnp.sin(3 * GRID)) ** 2)

    tx = optax.chain(build(10.0, 1000), optax.ema(0.9))
    run = optimised_jit(lambda layers: jax.vmap(loss)(history(tx, loss, layers, 1000)[0]))
    for seed in range(3):
        losses = run(network(seed))
        assert losses.max() < 2 * loss(network(seed)) and losses[-1] < 2e-3


@pytest.mark.parametrize(
    ("tx", "is_noticed"),
    [
        (so.srkcd_kronecker(300), lambda states: states.unmeasured > 0),
        (so.srkcd_tuning_free(), lambda states: states.stiffness < 0),
    ],
    ids=["kronecker", "tuning_free"],
)
def test_a_schedule_a_mask_or_decay_is_not_taken_for_momentum(tx, is_noticed):
    def loss(layers, x):
        return jnp.mean((predict(layers, x) - jnp.sin(3 * x)) ** 2)

    @optimised_jit
    def run(factor, bound, decay, memory):
        shorten = optax.stateless(lambda u, _: jax.tree.map(lambda x: x.clip(-bound, bound), u))
        after = optax.scale(factor), shorten, optax.add_decayed_weights(-decay), optax.ema(memory)
        x = jax.random.uniform(jax.random.key(0), (300, 16, 1), minval=-1)
        return is_noticed(history(optax.chain(tx, *after), loss, network(0), x=x)[1][0])

    for harmless in ((1.0, np.inf, 0.0), (0.1, np.inf, 0.0), (1.0, 1e-3, 0.0), (1.0, np.inf, 1e-3)):
        assert not np.any(run(*harmless, 0.0))
    assert np.all(run(1.0, np.inf, 0.0, 0.9)[50:])


@each
def test_two_groups_converge_together(build):
    def loss(p):
        return bowl(p["a"] + p["b"])

    tx = optax.partition({"a": build(30.0), "b": build(30.0)}, {"a": "a", "b": "b"})
    start = {"a": jnp.zeros(3), "b": jnp.zeros(3)}
    assert loss(train(tx, loss, start, 300)[0]) < 1e-6
