"""Counts the decisions in an update. Each can cost a GPU a round trip to the host."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

import srkcd_optax as so
from experiments.bench import programs, workloads
from experiments.bench.meters import row
from experiments.common.results import Record

_UPDATES = 256


def decisions(program: Callable[..., Any], *arguments: Any) -> int:
    """Runs it, and counts the tests of `while_loop`s and the branches taken.

    A scan's length is known beforehand, and what only a CPU would run is left out.
    """
    seen: list[None] = []
    while_loop, cond, switch = jax.lax.while_loop, jax.lax.cond, jax.lax.switch

    def noted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any) -> Any:
            jax.debug.callback(lambda: seen.append(None))
            return function(*given)

        return call

    counting: dict[str, Any] = {
        "while_loop": lambda test, body, carry: noted(while_loop)(test, noted(body), carry),
        "cond": noted(cond),
        "switch": noted(switch),
        "platform_dependent": lambda *given, default, **_: default(*given),
    }
    jax.clear_caches()
    with mock.patch.multiple(jax.lax, **counting):
        jax.block_until_ready(jax.jit(program)(*arguments))
    jax.effects_barrier()
    jax.clear_caches()
    return len(seen)


def rows(scaled: Callable[[int], int], key: jax.Array) -> Iterator[Record]:
    updates, work = scaled(_UPDATES), workloads.pinn(scaled(16), scaled(64), key)
    work = work._replace(loss=work.squares)
    drawn = jax.random.uniform(key, (updates, *work.batch.shape))
    batches = {"fixed points": drawn[:1].repeat(updates, axis=0), "new points": drawn}
    for name, tx, kinds in (
        ("srkcd_adaptive", so.srkcd_adaptive(1.0), ["fixed points"]),
        ("srkcd_tuning_free", so.srkcd_tuning_free(), batches),
        ("srkcd_kronecker", so.srkcd_kronecker(updates), batches),
        ("srkcd_gauss_newton", so.srkcd_gauss_newton(updates), batches),
    ):
        for kind in kinds:
            run = programs.with_value(work, tx).over(batches[kind])
            count = decisions(run.step, run.carry, run.batch) / updates
            yield row(f"loop tests and branches of `{name}`, on {kind}", count)
