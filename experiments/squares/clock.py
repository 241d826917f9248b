"""Runs a solver for a given time, or for a given number of updates."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from experiments.common.results import Record
from experiments.squares.solvers import Solver
from experiments.study.runs import donatable

_LEGS = 40


@functools.partial(jax.jit, static_argnums=0, donate_argnames="carry")
def _advance(solver: Solver, data: Any, order: Any, carry: Any, span: Any, total: Any) -> Any:
    def step(count: jax.Array, carry: Any) -> Any:
        return solver.step(*carry, solver.task.problem.batch(data, order, count), total)

    return jax.lax.fori_loop(span[0], span[1], step, carry)


class _Run:
    """Compiled, and at its start."""

    def __init__(self, solver: Solver, seed: int) -> None:
        problem = solver.task.problem
        params = problem.init(seed)
        self._carry = donatable((params, solver.init(params)))
        self._given = solver, *jax.device_put((problem.data, problem.order(seed)))
        self.updates = 0
        self.advance(0, 1)

    @property
    def params(self) -> Any:
        return self._carry[0]

    def advance(self, updates: int, total_steps: float) -> float:
        """Returns the seconds that it took."""
        span = np.array([self.updates, self.updates + updates], np.int32)
        start = time.perf_counter()
        carry = _advance(*self._given, self._carry, span, np.float32(total_steps))
        self._carry, self.updates = jax.block_until_ready(carry), self.updates + updates
        return time.perf_counter() - start


def _legs(run: _Run, seconds: float) -> Iterator[float]:
    """Yields the time so far. Each leg is told the `total_steps` that the last one's pace gives."""
    elapsed, updates, total_steps = 0.0, 1, 1e9
    while updates > 0:
        took = run.advance(updates, total_steps)
        elapsed, pace = elapsed + took, updates / took
        yield elapsed
        left = int((seconds - elapsed) * pace)
        updates, total_steps = min(max(int(seconds / _LEGS * pace), 1), left), run.updates + left


def for_seconds(solver: Solver, seed: int, seconds: float) -> tuple[Record, Any]:
    """The updates, the error against time, and the last parameters.

    Compiling and scoring are not timed.
    """
    problem = solver.task.problem
    assert problem.score is not None
    curve: Record = {"seconds": [], "errors": []}
    with jax.enable_x64(problem.double):
        run = _Run(solver, seed)
        for elapsed in _legs(run, seconds):
            curve["seconds"].append(round(elapsed, 3))
            curve["errors"].append(float(f"{problem.score(run.params):.3g}"))
        return {"updates": run.updates, **curve}, jax.device_get(run.params)


def for_updates(solver: Solver, seed: int, updates: int) -> Any:
    """The last parameters."""
    with jax.enable_x64(solver.task.problem.double):
        run = _Run(solver, seed)
        run.advance(updates, updates)
        return jax.device_get(run.params)
