"""What the engine can spend a gradient on. Each task proposes an x, and digests the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import checked_step, curvature, norms, rounding
from srkcd_optax._engine.checked_step import Look, Size
from srkcd_optax._engine.plan import Plan, Sample, Search, Task, agenda
from srkcd_optax._stages import directions, loops, trees

MAX_ATTEMPTS = 10
WIDER = 4.0  # a response than the power iteration: short rows drown in rounding first
# Multiples of the last move to undo, in turn. The first tells whether the origin is at
# fault at all. Those above 1 are for a chain that lengthens the updates afterwards.
WAY_BACK = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)


class Proposal(NamedTuple):
    """Where to take a gradient, and what the search is to note of that.

    It holds no other vector, because XLA would copy it in every turn.
    """

    x: Vector
    span: jax.Array
    size: Size


def _proposal(search: Search, x: Vector) -> Proposal:
    return Proposal(x, search.span, search.step.size)


def _spend(search: Search, task: Task, **changes: Any) -> Search:
    return search._replace(agenda=search.agenda - agenda({task: 1}), **changes)


def _if_inside(sample: Sample, measured: Any) -> Any:
    """Voids a measurement from outside the loss's domain, where a gradient can be anything."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(sample.loss), x, jnp.nan), measured)


def _propose_way_back(plan: Plan, search: Search) -> Proposal:
    multiple = jnp.asarray(WAY_BACK[::-1], search.share.dtype)[search.agenda[Task.STEP_BACK] - 1]
    last_move = plan.objective.preconditioner.from_move(plan.last_move)
    return _proposal(search, trees.scale(-multiple, last_move))


def _digest_way_back(plan: Plan, search: Search, sample: Sample) -> Search:
    left = search.agenda[Task.STEP_BACK]
    finite = jnp.isfinite(sample.loss) & jnp.isfinite(trees.largest(sample.gradient))
    at_origin = left == len(WAY_BACK)
    resume = finite & at_origin & plan.objective.usable
    # If the loss is NaN all the way back, the batch is at fault, and no step is needed.
    ends = ~resume & (finite | (left == 1))
    spent = agenda({Task.STEP_BACK: jnp.where(resume, left, 1)})
    return search._replace(
        agenda=jnp.where(ends, 0, search.agenda - spent),
        step=search.step._replace(displacement=sample.x),
        origin_finite=resume,
        stepped_back=finite & ~at_origin,
        share=jnp.where(ends, jnp.where(finite & ~at_origin, 0.5, 1), search.share),
    )


def _propose_iteration(plan: Plan, search: Search) -> Proposal:
    span = curvature.span(search.estimate, plan.objective)
    return Proposal(trees.scale(span, search.estimate.eigenvector), span, search.step.size)


def _digest_iteration(plan: Plan, search: Search, sample: Sample) -> Search:
    change = trees.subtract(sample.gradient, plan.objective.gradient)
    span = _if_inside(sample, search.span)
    if sample.clipped is not None:
        gone = norms.length(sample.x)
        span = _if_inside(sample, jnp.where(gone > search.estimate.resolution, gone, jnp.nan))
    estimate = curvature.iterate(search.estimate, plan.objective, change, span, plan.fall)
    look = Look(sample.loss, search.span)
    return _spend(search, Task.CURVATURE, estimate=estimate, look=look)


def _propose_rounding(plan: Plan, search: Search) -> Proposal:
    left = search.agenda[Task.ROUNDING]
    x = rounding.place(plan.objective, search.estimate.resolution, left, plan.seed)
    return _proposal(search, x)


def _digest_rounding(plan: Plan, search: Search, sample: Sample) -> Search:
    objective, estimate, left = plan.objective, search.estimate, search.agenda[Task.ROUNDING]
    # No step is under way, so its increment's memory can hold the sum.
    change = trees.subtract(sample.gradient, objective.gradient)
    difference = _if_inside(sample, rounding.accumulate(search.step.increment, change, left))
    if sample.clipped is not None:  # the kink would pass for rounding error
        difference = trees.select(sample.clipped, trees.scale(jnp.nan, difference), difference)
    found = rounding.resolution(estimate.resolution, objective, difference, estimate.curvature)
    return _spend(
        search,
        Task.ROUNDING,
        step=search.step._replace(increment=difference),
        estimate=estimate._replace(resolution=jnp.where(left == 1, found, estimate.resolution)),
    )


def _propose_response(plan: Plan, search: Search) -> Proposal:
    signs = directions.signs_like(plan.seed, search.estimate.eigenvector)
    span = WIDER * curvature.span(search.estimate, plan.objective) / trees.size(signs) ** 0.5
    span = jnp.maximum(span, 3 * search.estimate.resolution)
    x = trees.scale(span, signs)
    return Proposal(x, span, search.step.size)


def _digest_response(plan: Plan, search: Search, sample: Sample) -> Search:
    change = jax.lax.stop_gradient(trees.subtract(sample.gradient, plan.objective.gradient))
    response = curvature.Response(change, _if_inside(sample, search.span))
    return _spend(search, Task.RESPONSE, response=response)


def _propose_stage(plan: Plan, search: Search) -> Proposal:
    fresh = checked_step.size(plan.limits, search.share, search.estimate.curvature)
    size = trees.select(search.step.taken == 0, fresh, search.step.size)
    step = checked_step.next_stage(search.step._replace(size=size), plan.objective, plan.limits)
    return Proposal(step.displacement, search.span, size)


def _digest_stage(plan: Plan, search: Search, sample: Sample) -> Search:
    step = checked_step.next_stage(search.step, plan.objective, plan.limits)
    if sample.clipped is not None:
        step = checked_step.cut_short(step, sample.x)
    step, verdict = checked_step.check(
        step._replace(displacement=sample.x),
        plan.objective,
        plan.limits,
        search.estimate,
        search.look,
        plan.objective.limited(sample.gradient),
        sample.loss,
    )
    accepted = verdict.ok & (step.taken == step.size.stages)
    extends = plan.momentum is not None and plan.momentum.wanted
    following = {Task.STAGE: ~accepted, Task.EXTRAPOLATE: accepted & extends}
    search = search._replace(agenda=agenda(following), step=step, accepted=accepted)
    verdict = verdict._replace(met=_if_inside(sample, verdict.met))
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
    return search._replace(
        agenda=jnp.where(failures < MAX_ATTEMPTS, agenda(following), 0),
        estimate=curvature.learn(search.estimate, verdict.met, step.increment),
        step=step._replace(taken=jnp.int32(0)),
        share=search.share / 2 ** failures.astype(search.share.dtype),
        failures=failures,
        rounding_measured=search.rounding_measured | suspect_rounding,
    )


def _propose_extrapolation(plan: Plan, search: Search) -> Proposal:
    assert plan.momentum is not None
    found = plan.momentum.propose(plan.objective, search.estimate, search.step)
    return _proposal(search, trees.add(search.step.displacement, found))


def _digest_extrapolation(plan: Plan, search: Search, sample: Sample) -> Search:
    assert plan.momentum is not None
    keep, radius = plan.momentum.judge(plan.objective, search.estimate, search.step, sample)
    step = search.step._replace(
        displacement=trees.select(keep, sample.x, search.step.displacement),
        gradient=trees.select(keep, sample.gradient, search.step.gradient),
    )
    return _spend(search, Task.EXTRAPOLATE, step=step, radius=radius)


class Halves(NamedTuple):
    propose: Callable[[Plan, Search], Proposal]
    digest: Callable[[Plan, Search, Sample], Search]


TASKS = {
    Task.STEP_BACK: Halves(_propose_way_back, _digest_way_back),
    Task.CURVATURE: Halves(_propose_iteration, _digest_iteration),
    Task.ROUNDING: Halves(_propose_rounding, _digest_rounding),
    Task.RESPONSE: Halves(_propose_response, _digest_response),
    Task.STAGE: Halves(_propose_stage, _digest_stage),
    Task.EXTRAPOLATE: Halves(_propose_extrapolation, _digest_extrapolation),
}
