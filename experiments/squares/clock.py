"""Runs solvers for a given time, or for a given number of updates."""

import functools
import time
from collections.abc import Iterator, Sequence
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


def side_by_side(solvers: Sequence[Solver], seed: int, seconds: float) -> list[Record]:
    """For each solver, the updates and the error against time. Compiling and scoring are not timed.

    The run that has had the least time takes the next leg, so that a change in the machine's speed
    reaches all alike.
    """
    with jax.enable_x64(solvers[0].task.problem.double):
        runs = [_Run(solver, seed) for solver in solvers]
        curves: list[Record] = [{"seconds": [], "errors": []} for _ in runs]
        legs = [_legs(run, seconds) for run in runs]
        going = dict.fromkeys(range(len(runs)), 0.0)
        while going:
            turn = min(going, key=going.__getitem__)
            if (elapsed := next(legs[turn], None)) is None:
                del going[turn]
                continue
            going[turn], score = elapsed, solvers[turn].task.problem.score
            assert score is not None
            curves[turn]["seconds"].append(round(elapsed, 3))
            curves[turn]["errors"].append(float(f"{score(runs[turn].params):.3g}"))
    return [{"updates": run.updates, **curve} for run, curve in zip(runs, curves, strict=True)]


def for_updates(solver: Solver, seed: int, updates: int) -> Any:
    """The last parameters."""
    with jax.enable_x64(solver.task.problem.double):
        run = _Run(solver, seed)
        run.advance(updates, updates)
        return jax.device_get(run.params)
