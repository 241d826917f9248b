"""Every optimizer in the chains that people write, on a ReLU network with mini-batches."""

import functools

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
# These replace every leaf, as a switch between them does, so they can share a compiled program.
BEFORE = {
    "global norm": optax.clip_by_global_norm(1.0),
    "short global norm": optax.clip_by_global_norm(0.1),
    "entries": optax.clip(0.02),
    "few entries": optax.clip(0.1),
    "blocks": optax.clip_by_block_rms(0.03),
    "units": optax.adaptive_grad_clip(0.1),
    "clip and decay": chain(optax.clip_by_global_norm(1.0), DECAY),
    "decay and clip": chain(DECAY, optax.clip(0.1)),
    "zero_nans": optax.zero_nans(),
    "warm-up before": WARM_UP,
}
AFTER = {
    "none": optax.identity(),
    "clipped update": optax.clip_by_global_norm(0.3),
    "decoupled decay": optax.add_decayed_weights(-1e-3),
    "warm-up after": WARM_UP,
    "ema": optax.ema(0.9),
}
PROGRAMS = {
    "before": lambda tx, index: chain(one_of(BEFORE, index), tx),
    "after": lambda tx, index: chain(tx, one_of(AFTER, index)),
    "decay": lambda tx, _: chain(DECAY, tx),
    "pruning": lambda tx, _: chain(PRUNE, tx),
    "freeze": lambda tx, _: chain(optax.transforms.freeze(BIAS), tx),
    "selective": lambda tx, _: optax.transforms.selective_transform(tx, freeze_mask=BIAS),
    "apply_if_finite": lambda tx, _: optax.apply_if_finite(tx, 10),
    "MultiSteps": lambda tx, _: optax.MultiSteps(tx, GROUP),
}
SHARED = {"before": BEFORE, "after": AFTER}
CHAINS = {
    name: (program, index)
    for program in PROGRAMS
    for index, name in enumerate(SHARED.get(program, [program]))
}


def one_of(transformations, index):
    def init(params):
        return {name: tx.init(params) for name, tx in transformations.items()}

    def update(updates, states, params):
        def apply(name):
            changed, state = transformations[name].update(updates, states[name], params)
            return changed, states | {name: state}

        return jax.lax.switch(index, [functools.partial(apply, name) for name in transformations])

    return optax.GradientTransformation(init, update)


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


@functools.lru_cache(1)
def runner(optimizer, program):
    loss = SQUARES if optimizer == "gauss_newton" else cross_entropy

    @support.optimised_jit
    def run(index, params, batch):
        tx = PROGRAMS[program](OPTIMIZERS[optimizer](STEPS), index)

        def step(carry, batch):
            carry = support.step(tx, loss, *carry, pass_grad=True, batch=batch)
            return carry, loss(carry[0], EVERY_SIXTH)

        (params, _), losses = jax.lax.scan(step, (params, tx.init(params)), batch)
        right = jnp.argmax(logits(params, *EVERY_SIXTH), axis=1) == LABELS[EVERY_SIXTH[0]]
        return params, losses.max() / loss(start(0), EVERY_SIXTH), right.mean()

    return run


@pytest.mark.parametrize(("optimizer", "name"), list(cases()))
def test_it_trains(optimizer, name):
    """Guessing has an accuracy of 0.1. Run with -s to see the figures."""
    program, index = CHAINS[name]
    run = runner(optimizer, program)
    for seed in range(SEEDS):
        params, peak, accuracy = run(index, start(seed), batches(seed, STEPS, optimizer, name))
        print(f"{optimizer}, {name}: accuracy {accuracy:.2f}, highest loss {peak:.1f} of the first")
        assert accuracy > 0.8 and peak < 3
        if name in ("freeze", "selective"):
            np.testing.assert_array_equal(params["bias"], 0)
        if name == "pruning":
            np.testing.assert_array_equal(params["hidden"][PRUNED], start(seed)["hidden"][PRUNED])
