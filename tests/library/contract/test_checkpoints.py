"""The fixtures hold released states. Never regenerate one: add a migration instead."""

import functools
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from flax import serialization

from tests import support
from tests.library.contract.kinds import every_kind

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
    final = advance(tx, restored, 2)["params"]
    support.assert_close(final, kind.expected(loss, START, 6 // kind.updates_per_step), 1e-4)
