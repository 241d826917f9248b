"""Runs one optimizer on one problem until its gradients are spent."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.common.results import Record
from experiments.study.methods import Variant
from experiments.study.problem import Problem


class _Progress(NamedTuple):
    params: Any
    state: Any
    step: jax.Array
    spent: jax.Array


def _optimizer(problem: Problem, variant: Variant, rate: Any) -> Any:
    return optax.with_extra_args_support(variant.build(rate, variant.budget(rate, problem.budget)))


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnames="progress")
def _advance(
    problem: Problem, variant: Variant, rate: Any, data: Any, order: Any, progress: Any, until: Any
) -> _Progress:
    tx, budget = _optimizer(problem, variant, rate), variant.budget(rate, problem.budget)

    def step(progress: _Progress) -> _Progress:
        params, state = progress.params, progress.state
        loss = functools.partial(problem.loss, batch=problem.batch(data, order, progress.step))
        if variant.reuses_gradient:
            value, grads = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grads = jax.value_and_grad(loss)(params)
        updates, state = tx.update(grads, state, params, value=value, grad=grads, value_fn=loss)
        spent = variant.spent(progress.spent, state)
        # A step that the budget cannot pay for in full is not applied.
        updates = jax.tree.map(lambda u: jnp.where(spent <= budget, u, 0), updates)
        return _Progress(optax.apply_updates(params, updates), state, progress.step + 1, spent)

    return jax.lax.while_loop(lambda progress: progress.spent < until, step, progress)


@functools.partial(jax.jit, static_argnums=0)
def _full_loss(problem: Problem, params: Any, data: Any) -> jax.Array:
    return problem.loss(params, data)


def donatable(tree: Any) -> Any:
    """A copy of each leaf, because states may share buffers."""
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), tree)


class Leg(NamedTuple):
    """A part of a run: the parameters at its end, and what it took."""

    params: Any
    gradients: int
    seconds: float


def legs(problem: Problem, variant: Variant, rate: float, seed: int, count: int) -> Iterator[Leg]:
    """A run in even parts, compiled beforehand. Each part uses up the last one's parameters."""
    params = problem.init(seed)
    state = _optimizer(problem, variant, rate).init(params)
    zero = np.zeros((), np.int32)
    progress = donatable(_Progress(params, state, zero, zero))  # type: ignore[arg-type]
    data, order = jax.device_put((problem.data, problem.order(seed)))
    advance = functools.partial(_advance, problem, variant, rate, data, order)
    progress = jax.block_until_ready(advance(progress, 0))
    budget, spent = int(variant.budget(rate, problem.budget)), 0
    for leg in range(1, count + 1):
        start = time.perf_counter()
        progress = jax.block_until_ready(advance(progress, budget * leg // count))
        seconds, before, spent = (
            time.perf_counter() - start,
            spent,
            min(int(progress.spent), budget),
        )
        yield Leg(progress.params, spent - before, seconds)


def train(
    problem: Problem, variant: Variant, rate: float, seed: int, points: int
) -> tuple[Record, Any]:
    """The score, the gradients and the seconds at `points` even checkpoints, and the parameters.

    The seconds leave out compiling and scoring. A run stops at a score that is not finite.
    """
    score = problem.score or (lambda params: _full_loss(problem, params, problem.data))
    curve: Record = {"gradients": [], "seconds": [], "score": []}
    spent, elapsed = 0, 0.0
    with jax.enable_x64(True) if problem.double else contextlib.nullcontext():
        for leg in legs(problem, variant, rate, seed, points):
            spent, elapsed = spent + leg.gradients, elapsed + leg.seconds
            with np.errstate(all="ignore"):
                value = float(score(leg.params))
            curve["gradients"].append(spent)
            curve["seconds"].append(round(elapsed, 4))
            curve["score"].append(float(f"{value:.5g}"))
            if not math.isfinite(value):
                break
    return curve, jax.device_get(leg.params)


def run(problem: Problem, variant: Variant, rate: float, seed: int, points: int) -> Record:
    """As `train`, without the parameters."""
    return train(problem, variant, rate, seed, points)[0]
