"""The fixtures hold released states. Never regenerate one: add a migration instead."""

import functools
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from tests import support
from tests.library.contract.kinds import ALL, KRONECKER, TUNING_FREE

every_kind = pytest.mark.parametrize("kind", ALL, ids=str)  # with none left to `make test-all`
FIXTURES = Path(__file__).parents[2] / "fixtures"
SAVED_AFTER = 4  # updates: in the middle of a stagewise step
START = {"w": np.zeros(3, np.float32)}


def loss(params):
    return support.bowl(params["w"]) + jnp.sum(params["w"] ** 4) / 20


@functools.cache
def stepper(tx):
    return jax.jit(functools.partial(support.step, tx, loss))


def fresh(tx):
    return {"params": START, "state": tx.init(START)}


def advance(tx, run, updates):
    carry = run["params"], run["state"]
    for _ in range(updates):
        carry = stepper(tx)(*carry)
    return dict(zip(("params", "state"), carry, strict=True))


@every_kind
def test_a_restored_run_continues_bit_for_bit(kind, tmp_path):
    tx = kind.build()
    saved = advance(tx, fresh(tx), SAVED_AFTER)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh(tx))
    from_flax = serialization.from_bytes(fresh(tx), serialization.to_bytes(saved))
    for restored in (from_orbax, from_flax):
        chex.assert_trees_all_equal(advance(tx, restored, 5), advance(tx, saved, 5))


@every_kind
def test_a_released_state_opens_whole_and_continues(kind):
    tx, stored = kind.build(), (FIXTURES / f"{kind}.v1.msgpack").read_bytes()
    restored = serialization.from_bytes(fresh(tx), stored)
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, fresh(tx))
    chex.assert_trees_all_equal(
        serialization.to_state_dict(restored), serialization.msgpack_restore(stored)
    )
    if kind.textbook_step:
        final = advance(tx, restored, 2)["params"]
        support.assert_close(final, kind.expected(loss, START, 6 // kind.updates_per_step), 1e-4)
    else:  # its iterates may improve
        updates = 80 if kind is KRONECKER else 60  # many of its steps are single stages
        following, last = advance(tx, restored, 1), advance(tx, restored, updates)
        assert loss(following["params"]) <= loss(restored["params"]) + 1e-7
        assert following["state"].rejections == restored["state"].rejections
        support.assert_close(jax.grad(loss)(last["params"])["w"], np.zeros(3))


@every_kind
def test_a_released_pickle_opens_as_the_same_class(kind):
    template = fresh(kind.build())
    found = pickle.loads((FIXTURES / f"{kind}.v1.pickle").read_bytes())
    expected = serialization.from_bytes(template, (FIXTURES / f"{kind}.v1.msgpack").read_bytes())
    assert type(found["state"]) is type(template["state"])
    chex.assert_trees_all_equal(found, expected)


def noisy_bowl(w, noise):
    return 1e4 * support.bowl(w - 0.05 * noise[:3])


def steep_growth(w, noise):
    t = np.linspace(0, 10, 20, dtype=np.float32)
    return jnp.mean((w[0] * jnp.exp(w[1] * t) - 2 * jnp.exp(0.3 * t)) ** 2)


@pytest.mark.parametrize(
    ("situation", "function", "best"),
    [("noisy", noisy_bowl, [1, 1, 1]), ("overflowed", steep_growth, [2, 0.3])],
    ids=["noisy", "overflowed"],
)
def test_a_released_run_that_was_noisy_or_stalled_goes_on(situation, function, best):
    tx, start = TUNING_FREE.build(), jnp.zeros(len(best))
    stored = (FIXTURES / f"{TUNING_FREE}.{situation}.v1.msgpack").read_bytes()
    run = serialization.from_bytes({"params": start, "state": tx.init(start)}, stored)

    def step(carry, noise):
        carry = support.step(tx, function, *carry, noise=noise)
        return carry, carry[0]

    noise = np.random.default_rng(1).normal(size=(3000, 4)).astype(np.float32)
    _, points = jax.lax.scan(step, (run["params"], run["state"]), noise)
    assert np.abs(points).max() < 5
    np.testing.assert_allclose(points[-1], best, atol=0.05)


# The stored state has bases for each matrix of the first, and none for the long axis.
SHAPED = {"heads": np.ones((3, 2, 4), np.float32), "long": {"w": np.ones((600, 2), np.float32)}}


def shaped_loss(params):
    gaps = [(x - np.linspace(0, 2, x.size).reshape(x.shape)) for x in jax.tree.leaves(params)]
    return sum(jnp.sum(gap**2 + gap**4) for gap in gaps)


@pytest.mark.parametrize("through", ["flax", "pickle", "orbax"])
def test_a_released_state_with_other_bases_goes_on_with_them(through, tmp_path):
    stored = (FIXTURES / f"{KRONECKER}.stacked.v1.msgpack").read_bytes()
    tx = KRONECKER.build(total_steps=400, rank=0)
    run = serialization.from_bytes({"params": SHAPED, "state": tx.init(SHAPED)}, stored)
    if through == "pickle":
        run = pickle.loads(pickle.dumps(run))
    if through == "orbax":  # which wants the stored shapes
        like = KRONECKER.build(rank=0, max_side=512, stacked=True).init(SHAPED)
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "run", run)
            checkpointer.wait_until_finished()
            run = checkpointer.restore(tmp_path / "run", {"params": SHAPED, "state": like})
    chex.assert_trees_all_equal(
        serialization.to_state_dict(run), serialization.msgpack_restore(stored)
    )
    assert run["state"].bases.shape != tx.init(SHAPED).bases.shape

    def step(carry, _):
        return support.step(tx, shaped_loss, *carry), shaped_loss(carry[0])

    _, losses = jax.lax.scan(step, (run["params"], run["state"]), length=400)
    assert losses.max() == losses[0] and losses[-1] < 1e-8 * losses[0]
