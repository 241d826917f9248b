"""Measures run time, compile time and memory."""

import functools
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.bench.programs import Program
from experiments.bench.workloads import Workload
from experiments.common.results import Record


def row(measure: str, samples: np.ndarray | float, target: float | None = None) -> Record:
    low, middle, high = np.quantile(samples, [0.25, 0.5, 0.75])
    return {"measure": measure, "value": middle, "quartiles": [low, high], "target": target}


def interleave(
    actions: Mapping[str, Callable[[], Any]],
    rounds: int,
    own_time: Callable[[Any], float] | None = None,
) -> dict[str, np.ndarray]:
    """Times each action once a round, in shuffled order, after a round of warming up.

    If the actions time themselves, `own_time` reads the seconds from their results.
    """
    rng, seconds = np.random.default_rng(0), {name: np.zeros(rounds + 1) for name in actions}
    for index in range(rounds + 1):
        for name in rng.permutation(list(actions)):
            start = time.perf_counter()
            result = actions[name]()
            seconds[name][index] = own_time(result) if own_time else time.perf_counter() - start
    return {name: times[1:] for name, times in seconds.items()}


def run_times(programs: Mapping[str, Program], rounds: int) -> dict[str, np.ndarray]:
    def runner(program: Program) -> Callable[[], None]:
        compiled, carry = program.compile(), jax.tree.map(jnp.copy, program.carry)

        def run() -> None:
            nonlocal carry
            for _ in range(program.calls):
                carry = compiled(carry, program.batch)
            jax.block_until_ready(carry)

        return run

    return interleave({name: runner(program) for name, program in programs.items()}, rounds)


def compile_times(programs: Mapping[str, Program], rounds: int) -> dict[str, np.ndarray]:
    """Tracing included, with nothing cached from an earlier round."""

    def afresh(program: Program) -> float:
        jax.clear_caches()
        start = time.perf_counter()
        program.compile()
        return time.perf_counter() - start

    actions = {name: functools.partial(afresh, program) for name, program in programs.items()}
    return interleave(actions, rounds, own_time=float)


def extra_copies(program: Program, work: Workload) -> float:
    """A step's temporaries beyond one gradient's and its result, in parameter copies."""
    bare = jax.jit(jax.grad(work.loss)).lower(work.params, work.batch).compile().memory_analysis()
    assert bare is not None
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(work.params))
    step = program.compile().memory_analysis()
    return (step.temp_size_in_bytes - bare.temp_size_in_bytes - size) / size


def scratch(program: Program, unit: Any) -> float:
    """All of a step's temporaries, in copies of the arrays in `unit`."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(unit))
    return program.compile().memory_analysis().temp_size_in_bytes / size


def occurrences(program: Program, pattern: str) -> int:
    """In the compiled program. One inside a loop counts once."""
    return len(re.findall(pattern, program.compile().as_text()))
