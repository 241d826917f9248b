"""What the engine can spend a gradient on. Each task proposes an x, and digests the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import (
    chain,
    checked_step,
    curvature,
    extension,
    gauges,
    metrics,
    rounding,
)
from srkcd_optax._control.checked_step import Step
from srkcd_optax._control.plan import Plan, Search, Task, agenda
from srkcd_optax._stages import loops, trees

MAX_ATTEMPTS = 10
# Multiples of the last move to undo, in turn. The first tells whether the origin is at
# fault at all. Those above 1 are for a chain that lengthens the updates afterwards.
WAY_BACK = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)


def _spend(search: Search, task: Task, **changes: Any) -> Search:
    return search._replace(agenda=search.agenda - agenda({task: 1}), **changes)


def _propose_way_back(plan: Plan, search: Search) -> tuple[Search, Vector]:
    multiple = jnp.asarray(WAY_BACK[::-1], search.share.dtype)[search.agenda[Task.STEP_BACK] - 1]
    x = trees.scale(-multiple, plan.landscape.metric.from_move(plan.last_move))
    return search._replace(step=search.step._replace(displacement=x)), x


def _digest_way_back(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    left = search.agenda[Task.STEP_BACK]
    finite = jnp.isfinite(loss) & jnp.isfinite(trees.largest(gradient))
    at_origin = left == len(WAY_BACK)
    resume = finite & at_origin & plan.landscape.usable
    # If the loss is NaN all the way back, the batch is at fault, and no step is needed.
    ends = ~resume & (finite | (left == 1))
    spent = agenda({Task.STEP_BACK: jnp.where(resume, left, 1)})
    return search._replace(
        agenda=jnp.where(ends, 0, search.agenda - spent),
        origin_finite=resume,
        stepped_back=finite & ~at_origin,
        share=jnp.where(ends, jnp.where(finite & ~at_origin, 0.5, 1), search.share),
    )


def _propose_probe(plan: Plan, search: Search) -> tuple[Search, Vector]:
    span = curvature.span(search.estimate, plan.landscape)
    return search._replace(span=span), trees.scale(span, search.estimate.probe)


def _digest_probe(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    change = trees.subtract(gradient, plan.landscape.gradient)
    estimate = curvature.iterate(search.estimate, plan.landscape, change, search.span, plan.fall)
    return _spend(search, Task.CURVATURE, estimate=estimate)


def _propose_rounding(plan: Plan, search: Search) -> tuple[Search, Vector]:
    left = search.agenda[Task.ROUNDING]
    return search, rounding.place(plan.landscape, search.estimate.resolution, left, plan.seed)


def _digest_rounding(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    landscape, estimate, left = plan.landscape, search.estimate, search.agenda[Task.ROUNDING]
    # No step is under way, so its increment's memory can hold the sum.
    change = trees.subtract(gradient, landscape.gradient)
    difference = rounding.accumulate(search.step.increment, change, left)
    found = rounding.resolution(estimate.resolution, landscape, difference, estimate.curvature)
    return _spend(
        search,
        Task.ROUNDING,
        step=search.step._replace(increment=difference),
        estimate=estimate._replace(resolution=jnp.where(left == 1, found, estimate.resolution)),
    )


def _propose_response(plan: Plan, search: Search) -> tuple[Search, Vector]:
    span, x = metrics.probe(plan.landscape, search.estimate, plan.seed)
    return search._replace(span=span), x


def _digest_response(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    change = jax.lax.stop_gradient(trees.subtract(gradient, plan.landscape.gradient))
    return _spend(search, Task.RESPONSE, response=metrics.Response(change, search.span))


def _propose_stage(plan: Plan, search: Search) -> tuple[Search, Vector]:
    def start(_: Step) -> Step:
        top = search.estimate.curvature
        return checked_step.start(plan.landscape, plan.limits, search.share, top)

    step = loops.when(search.step.taken == 0, start, search.step)
    step = checked_step.next_stage(step, plan.limits)
    return search._replace(step=step), step.displacement


def _digest_stage(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    step, verdict = checked_step.check(
        search.step, plan.landscape, plan.limits, search.estimate, gradient, loss
    )
    accepted = verdict.ok & (step.taken == step.stages)
    following = {Task.STAGE: ~accepted, Task.EXTEND: accepted & (plan.momentum is not None)}
    search = search._replace(agenda=agenda(following), step=step, accepted=accepted)
    return loops.when(~verdict.ok, lambda search: _retry(search, verdict), search)


def _retry(search: Search, verdict: checked_step.Verdict) -> Search:
    """Asks for a shorter attempt, after a look at the other two things that can be at fault."""
    step, failures = search.step, search.failures + 1
    suspect_origin = ~verdict.finite & ~search.origin_finite
    suspect_rounding = verdict.finite & ~search.rounding_measured
    following = {
        Task.STEP_BACK: jnp.where(suspect_origin, len(WAY_BACK), 0),
        Task.ROUNDING: jnp.where(suspect_rounding, rounding.GRADIENTS, 0),
        Task.STAGE: 1,
    }
    # The first j of s stages cover about (j/s)² of a step, whatever its length. If half
    # the length did not help, only less than that part will.
    covered = (step.taken.astype(search.share.dtype) / step.stages.astype(search.share.dtype)) ** 2
    factor = jnp.where(failures == 1, 0.5, covered * jnp.where(failures == 2, 0.5, 0.25))
    return search._replace(
        agenda=jnp.where(failures < MAX_ATTEMPTS, agenda(following), 0),
        estimate=curvature.learn(search.estimate, verdict.met, step.increment),
        step=step._replace(taken=jnp.int32(0)),
        share=factor * search.share,
        failures=failures,
        rounding_measured=search.rounding_measured | suspect_rounding,
    )


def _propose_change(search: Search, increment: Vector) -> tuple[Search, Vector]:
    step = search.step._replace(increment=increment)
    return search._replace(step=step), trees.add(step.displacement, increment)


def _changed(step: Step, keep: jax.Array, gradient: Vector) -> Step:
    """The step with the change that `_propose_change` put forward, if that is to be kept."""
    changed = trees.add(step.displacement, step.increment)
    return step._replace(
        displacement=trees.select(keep, changed, step.displacement),
        gradient=trees.select(keep, gradient, step.gradient),
    )


def _propose_extension(plan: Plan, search: Search) -> tuple[Search, Vector]:
    assert plan.momentum is not None
    found = extension.propose(plan.momentum, plan.landscape, search.estimate, search.step)
    return _propose_change(search, found)


def _digest_extension(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    assert plan.momentum is not None
    step = search.step
    keep = extension.accepts(plan.momentum, plan.landscape, search.estimate, step, gradient, loss)
    reach = extension.next_reach(search.reach, trees.add(step.displacement, step.increment), keep)
    step = _changed(step, keep, gradient)
    return _spend(search, Task.EXTEND, step=step, extended=keep, reach=reach)


def look_for_overshoot(plan: Plan, search: Search) -> Search:
    """Asks to shorten a finished step, if the chain has carried it past the loss's minimum."""
    share = chain.useful_share(plan.landscape, search.estimate, search.step)
    return search._replace(agenda=agenda({Task.SHORTEN: share < 1}), span=share)


def _propose_shorter(plan: Plan, search: Search) -> tuple[Search, Vector]:
    return _propose_change(search, trees.scale(search.span - 1, search.step.displacement))


def _digest_shorter(plan: Plan, search: Search, gradient: Vector, loss: jax.Array) -> Search:
    keep = jnp.isfinite(loss) & jnp.isfinite(gauges.length(gradient))
    return _spend(search, Task.SHORTEN, step=_changed(search.step, keep, gradient))


class Halves(NamedTuple):
    propose: Callable[[Plan, Search], tuple[Search, Vector]]
    digest: Callable[[Plan, Search, Vector, jax.Array], Search]


TASKS = {
    Task.STEP_BACK: Halves(_propose_way_back, _digest_way_back),
    Task.CURVATURE: Halves(_propose_probe, _digest_probe),
    Task.ROUNDING: Halves(_propose_rounding, _digest_rounding),
    Task.RESPONSE: Halves(_propose_response, _digest_response),
    Task.STAGE: Halves(_propose_stage, _digest_stage),
    Task.EXTEND: Halves(_propose_extension, _digest_extension),
    Task.SHORTEN: Halves(_propose_shorter, _digest_shorter),
}
