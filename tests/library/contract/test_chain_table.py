"""Every optimizer in the chains that people write, on a ReLU network with mini-batches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import chain
from sklearn.datasets import load_digits

import srkcd_optax as so
from tests import support

PIXELS, LABELS = load_digits(return_X_y=True)
PIXELS, EVERY_SIXTH = np.float32(PIXELS / 16), (np.arange(0, len(LABELS), 6), np.ones(300, "f"))
STEPS, SEEDS, GROUP, STAGES = 300, 3, 3, 3

# The rates are about half of those at which each fails without a chain.
OPTIMIZERS = {
    "sgd": lambda steps: chain(optax.sgd(0.5)),
    "srkcd, 2 stages": lambda steps: so.srkcd(2.0, 2),
    "srkcd, 3 stages": lambda steps: so.srkcd(3.0, 3, three_term=True),
    "stagewise": lambda steps: so.srkcd_stagewise(2.0, STAGES),
    "runge_kutta": lambda steps: so.runge_kutta(1.5, so.tableaus.rk4()),
    "adaptive": lambda steps: so.srkcd_adaptive(4.0),
    "tuning_free": lambda steps: so.srkcd_tuning_free(),
    "kronecker": so.srkcd_kronecker,
    "gauss_newton": so.srkcd_gauss_newton,
}
WARM_UP = optax.scale_by_schedule(optax.linear_schedule(0.0, 1.0, 30))
PRUNED = np.random.default_rng(0).uniform(size=(64, 24)) < 0.3
PRUNE = optax.stateless(lambda g, _: g | {"hidden": g["hidden"] * ~PRUNED})
BIAS = {"hidden": False, "bias": True, "head": False}
KERNELS = jax.tree.map(lambda flag: not flag, BIAS)
DECAY = optax.add_decayed_weights(1e-3, KERNELS)
CHAINS = {
    "none": chain,
    "global norm": lambda tx: chain(optax.clip_by_global_norm(1.0), tx),
    "short global norm": lambda tx: chain(optax.clip_by_global_norm(0.1), tx),
    "entries": lambda tx: chain(optax.clip(0.02), tx),
    "few entries": lambda tx: chain(optax.clip(0.1), tx),
    "blocks": lambda tx: chain(optax.clip_by_block_rms(0.03), tx),
    "units": lambda tx: chain(optax.adaptive_grad_clip(0.1), tx),
    "clipped update": lambda tx: chain(tx, optax.clip_by_global_norm(0.3)),
    "decay": lambda tx: chain(DECAY, tx),
    "clip and decay": lambda tx: chain(optax.clip_by_global_norm(1.0), DECAY, tx),
    "decay and clip": lambda tx: chain(DECAY, optax.clip(0.1), tx),
    "decoupled decay": lambda tx: chain(tx, optax.add_decayed_weights(-1e-3)),
    "pruning": lambda tx: chain(PRUNE, tx),
    "freeze": lambda tx: chain(optax.transforms.freeze(BIAS), tx),
    "selective": lambda tx: optax.transforms.selective_transform(tx, freeze_mask=BIAS),
    "zero_nans": lambda tx: chain(optax.zero_nans(), tx),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 10),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, GROUP),
    "warm-up before": lambda tx: chain(WARM_UP, tx),
    "warm-up after": lambda tx: chain(tx, WARM_UP),
    "ema": lambda tx: chain(tx, optax.ema(0.9)),
}


def logits(params, rows, spoilt):
    x = jnp.asarray(PIXELS)[rows] * spoilt[..., None]
    return jax.nn.relu(x @ params["hidden"] + params["bias"]) @ params["head"]


def cross_entropy(params, batch):
    labels = jnp.asarray(LABELS)[batch[0]]
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, *batch), labels).mean()


SQUARES = so.least_squares(
    lambda params, row: logits(params, *row) - jax.nn.one_hot(jnp.asarray(LABELS)[row[0]], 10)
)


def start(seed):
    rng = np.random.default_rng(seed)
    drawn = {"hidden": rng.normal(size=(64, 24)) / 8, "head": rng.normal(size=(24, 10)) / 5}
    return jax.tree.map(np.float32, drawn | {"bias": np.zeros(24)})


def batches(seed, steps, optimizer, name):
    group = GROUP if name == "MultiSteps" else 1
    rows = np.random.default_rng(seed).integers(len(LABELS), size=(steps, group, 32))
    spoilt = np.ones(rows.shape, np.float32)
    if name in ("zero_nans", "apply_if_finite"):
        spoilt[7::17, :, 3] = np.nan
    repeats = STAGES if optimizer == "stagewise" else 1
    return tuple(np.repeat(x, repeats, axis=0).reshape(-1, 32) for x in (rows, spoilt))


def cases():
    for optimizer in OPTIMIZERS:
        for name in CHAINS:
            quick = optimizer == "srkcd, 2 stages" or name == "clip and decay"
            yield (pytest.param if quick else support.slow)(optimizer, name)


@pytest.mark.parametrize(("optimizer", "name"), list(cases()))
def test_it_trains(optimizer, name):
    """Guessing has an accuracy of 0.1. Run with -s to see the figures."""
    loss = SQUARES if optimizer == "gauss_newton" else cross_entropy
    tx = CHAINS[name](OPTIMIZERS[optimizer](STEPS))

    @support.optimised_jit
    def run(params, batch):
        def step(carry, batch):
            carry = support.step(tx, loss, *carry, pass_grad=True, batch=batch)
            return carry, loss(carry[0], EVERY_SIXTH)

        (params, _), losses = jax.lax.scan(step, (params, tx.init(params)), batch)
        right = jnp.argmax(logits(params, *EVERY_SIXTH), axis=1) == LABELS[EVERY_SIXTH[0]]
        return params, losses.max() / loss(start(0), EVERY_SIXTH), right.mean()

    for seed in range(SEEDS):
        params, peak, accuracy = run(start(seed), batches(seed, STEPS, optimizer, name))
        print(f"{optimizer}, {name}: accuracy {accuracy:.2f}, highest loss {peak:.1f} of the first")
        assert accuracy > 0.8 and peak < 3
        if name in ("freeze", "selective"):
            np.testing.assert_array_equal(params["bias"], 0)
        if name == "pruning":
            np.testing.assert_array_equal(params["hidden"][PRUNED], start(seed)["hidden"][PRUNED])
