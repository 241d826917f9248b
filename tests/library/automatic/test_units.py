"""Leaves in raw units, beside a network or beside each other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import srkcd_optax as so
from tests.support import assert_close, history, network, optimised_jit, predict, train

POINTS = np.random.default_rng(0).uniform(-1, 1, (600, 32, 1)).astype(np.float32)
GRID = np.linspace(-1, 1, 101, dtype=np.float32)[:, None]


def test_a_constant_of_any_size_is_found_and_leaves_the_network_alone():
    @optimised_jit
    def run(unit, guess):
        def loss(p, x):
            u, wave = predict(p["net"], x), jnp.sin(3 * x)
            return jnp.mean((u - wave) ** 2 + (u - p["k"] / unit * wave) ** 2)

        start = {"net": network(0), "k": guess * unit}
        found, _ = train(so.srkcd_kronecker(len(POINTS)), loss, start, x=POINTS)
        return predict(found["net"], GRID), found["k"] / unit

    for unit, guess in ((1.0, 0.5), (2e7, 0.5), (1e-9, 0.5), (1e-9, 0.0)):
        assert_close(run(unit, guess), (np.sin(3 * GRID), np.ones(())), 1e-2)


def test_a_large_leaf_that_never_moves_changes_nothing(x64):
    def loss(p, x):
        return jnp.mean((predict(p["net"], x) - jnp.sin(3 * x)) ** 2)

    net, tx = optax.tree.cast(network(0, 3), "float64"), so.srkcd_kronecker(100, rank=0)
    alone, _ = train(tx, loss, {"net": net}, x=POINTS[:8])
    beside, _ = train(tx, loss, {"net": net, "table": jnp.full(300, 1e6)}, x=POINTS[:8])
    assert_close(beside["net"], alone["net"], 1e-9)


def test_a_short_run_takes_the_steps_of_a_long_one_until_it_decays():
    @jax.jit
    def run(total):
        def loss(p, x):
            return jnp.mean((predict(p, x) - jnp.sin(3 * x)) ** 2)

        return history(so.srkcd_kronecker(total), loss, network(0), x=POINTS[:20])[0]

    assert_close(run(100), run(10_000), 0)


def test_a_short_run_fits_a_siren_about_as_well_as_adam():
    def loss(p, x):
        return jnp.mean((predict(p, x, lambda z: jnp.sin(30 * z)) - jnp.sin(9 * x)) ** 2)

    start = [{**layer, "w": layer["w"] / (20 if i else 2)} for i, layer in enumerate(network(0))]
    ours, _ = train(so.srkcd_kronecker(100), loss, start, x=POINTS[:100])
    adams, _ = train(optax.chain(optax.adam(1e-3)), loss, start, x=POINTS[:150])
    assert loss(ours, GRID) < 4 * loss(adams, GRID) < loss(start, GRID)


@pytest.mark.parametrize(
    "tx", [so.srkcd_kronecker(300), so.srkcd_tuning_free()], ids=["kronecker", "tuning_free"]
)
def test_a_spectral_line_is_not_lost(tx):
    z = np.linspace(-10, 10, 200, dtype=np.float32)

    @optimised_jit
    def run(height, centre, width, offset):
        def loss(p):
            line = p["height"] * jnp.exp(-(((centre + width * z - p["at"]) / p["width"]) ** 2) / 2)
            return jnp.mean((line / height - np.exp(-(z**2) / 2)) ** 2)

        start = {"height": 0.7 * height, "at": centre + offset * width, "width": 1.4 * width}
        found, _ = train(tx, loss, start, 300, pass_grad=True)
        return loss(found) / loss(start), found["height"] / height

    for line in ((1e4, 104.9, 0.01), (1.0, 656.3, 0.1), (1e6, 5.0, 0.1), (1.0, 100.0, 1.0)):
        for offset in np.linspace(-1.2, 1.2, 60).tolist():
            ratio, height = run(*line, offset)
            assert ratio < 1 and height == pytest.approx(1, abs=0.01), (line, offset)
