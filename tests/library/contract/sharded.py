"""The problem of the multi-device tests. As a script, one of two cooperating processes."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import srkcd_optax as so

_RNG = np.random.default_rng(0)
DATA = _RNG.normal(size=(32, 4)).astype(np.float32)
PARAMS = {"w": _RNG.normal(size=(4, 24)).astype(np.float32) / 2, "b": np.float32(0.1)}
STEPS = 2


_SQUARES = so.least_squares(lambda p, x: (jnp.tanh(x @ p["w"]) + p["b"] - 0.3) / 24**0.5)


def loss(params, x):
    return _SQUARES(params, x)


def run_on_all_devices():
    from tests import support
    from tests.library.contract.kinds import ON_SQUARES

    mesh = jax.make_mesh((jax.device_count(),), ("data",), axis_types=(AxisType.Auto,))
    x = jax.make_array_from_callback(DATA.shape, NamedSharding(mesh, P("data")), DATA.__getitem__)
    found = {}
    for kind in ON_SQUARES:
        tx = kind.build()
        step = jax.jit(
            lambda carry, x, tx=tx: support.step(tx, loss, *carry, x=x),
            out_shardings=NamedSharding(mesh, P()),
        )
        carry = jax.device_get((PARAMS, tx.init(PARAMS)))
        for _ in range(STEPS * kind.updates_per_step):
            carry = jax.device_get(step(carry, x))
        found[str(kind)] = carry[0]["w"].tolist()
    return found


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    print("\nRESULT", json.dumps({"devices": jax.device_count(), **run_on_all_devices()}))
