"""The loop that every automatic optimizer runs, and the one place that takes a gradient.

An update is an agenda of tasks. In each turn, the first task with gradients left names a
point, and digests the gradient there. It may change the agenda: a rejected stage asks
for a new attempt, for example. With a loop of its own for each task, the loss's gradient
would be compiled as many times.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import region
from srkcd_optax._calling.call import Call, Reading
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import chain, checked_step, counters, curvature, norms, rounding, tasks
from srkcd_optax._engine.curvature import Estimate
from srkcd_optax._engine.plan import Plan, Sample, Search, Task, agenda, possible
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import loops, trees

_LEVEL = 10.0  # a gradient within so many rounding errors counts as zero


class Outcome(NamedTuple):
    """What came of a plan.

    Attributes:
      move: the update: a step, a way back to where the loss is finite, or zero.
      accepted: whether it is a step.
      rejected: whether the first attempt failed.
      share: how much shorter than planned the next step should be.
      step_size: the step's, in the loss's own units; 0 if there was none, or it had no effect.
      stages: the stages of the last attempt.
      gradients: those spent, the ones at the origin included.
      slope_change: how much the slope rose along the step, in the loss's own units.
      distortion: the step's, if the plan limits it.
      estimate: of curvature, as it stands now.
      radius: for the next extrapolation.
      response: to a move along random signs, if the plan has one.
    """

    move: Vector
    accepted: jax.Array
    rejected: jax.Array
    share: jax.Array
    step_size: jax.Array
    stages: jax.Array
    gradients: jax.Array
    slope_change: jax.Array
    distortion: jax.Array
    estimate: Estimate
    radius: jax.Array
    response: curvature.Response | None


def run(call: Call, plan: Plan) -> Outcome:
    sample = call.sampler(plan.objective.usable)

    def turn(search: Search) -> Search:
        proposal, point = _propose(plan, search)
        return _digest(plan, search, proposal, sample(point))

    return _conclude(plan, loops.while_loop(_goes_on, turn, _begin(plan)))


def next_counters(counted: counters.Counters, outcome: Outcome) -> counters.Counters:
    return counters.advance(
        counted, outcome.stages, outcome.gradients, outcome.rejected, outcome.step_size
    )


def next_tracker(
    tracker: curvature.Tracker, plan: Plan, outcome: Outcome, stale: Any = False
) -> curvature.Tracker:
    """With `stale`, the next update measures."""
    measured = (plan.iterations > 0) & plan.objective.usable
    cost = outcome.gradients - jnp.where(measured, plan.iterations, 0)
    return curvature.advance(tracker, plan.objective, outcome.estimate, measured, cost, stale)


# Outside `jit`, each of the functions below is compiled once, with all its branches.


@jax.jit
def _begin(plan: Plan) -> Search:
    objective = plan.objective
    zero, no = 0 * objective.unit, jnp.array(False)
    suspect = ~objective.usable | ~jnp.isfinite(objective.origin.loss)
    sane = ~jnp.isnan(plan.limits.step_size + plan.limits.stiffness + plan.limits.damping)
    if objective.origin.region is not None:
        sane &= objective.origin.region.inside
    first = agenda(
        {
            Task.STEP_BACK: jnp.where(suspect, len(tasks.WAY_BACK), 0),
            Task.CURVATURE: plan.iterations,
            Task.ROUNDING: jnp.where(plan.measures_rounding, rounding.GRADIENTS, 0),
            Task.RESPONSE: 0 if plan.measures_response is None else plan.measures_response,
            Task.STAGE: 1,
        }
    )
    return Search(
        agenda=jnp.where(plan.wanted & sane, first, 0),
        gradients=jnp.int32(0),
        estimate=plan.estimate,
        span=zero,
        look=checked_step.Look(zero, zero),
        step=checked_step.blank(objective),
        share=zero + 1,
        failures=jnp.int32(0),
        accepted=no,
        origin_finite=no,
        stepped_back=no,
        rounding_measured=plan.measures_rounding,
        radius=zero if plan.momentum is None else plan.momentum.radius,
        response=None
        if plan.measures_response is None
        else curvature.Response(trees.zeros_like(objective.gradient), zero),
    )


@jax.jit
def _goes_on(search: Search) -> jax.Array:
    return jnp.any(search.agenda > 0)


def _dispatch(half: str, plan: Plan, search: Search, *more: Any) -> Any:
    """Calls one half of the current task. Tasks that the plan rules out are not compiled."""
    compiled = possible(plan)
    halves = [functools.partial(getattr(tasks.TASKS[task], half), plan) for task in compiled]
    current = jnp.argmax(search.agenda[jnp.array(compiled)] > 0)
    return jax.lax.switch(current, halves, search, *more)


@jax.jit
def _propose(plan: Plan, search: Search) -> tuple[tasks.Proposal, Vector]:
    proposal = _dispatch("propose", plan, search)
    return proposal, plan.objective.point(proposal.x)


@jax.jit
def _digest(plan: Plan, search: Search, proposal: tasks.Proposal, reading: Reading) -> Search:
    search = search._replace(span=proposal.span, step=search.step._replace(size=proposal.size))
    search = _dispatch("digest", plan, search, _sample(plan.objective, proposal.x, reading))
    return search._replace(gradients=search.gradients + 1)


def _sample(objective: PreconditionedObjective, x: Vector, reading: Reading) -> Sample:
    gradient = objective.from_gradient(reading.gradient)
    if reading.move is None or reading.cut is None:
        return Sample(x, gradient, reading.loss, None)
    reached = objective.preconditioner.from_move(reading.move)
    x = region.made(objective.origin.region, x, reached, reading.cut)
    return Sample(x, gradient, reading.loss, trees.any_of(reading.cut))


@jax.jit
def _conclude(plan: Plan, search: Search) -> Outcome:
    objective = plan.objective
    step = chain.shortened(search.step, objective, search.estimate, search.accepted)
    params, move = objective.origin.params, objective.preconditioner.to_move(step.displacement)
    # A retry can get so short that it passes every check by changing nothing.
    moved = trees.largest(trees.subtract(trees.add(params, move), params)) > 0
    stuck = search.accepted & (search.failures > 0) & ~moved
    accepted = search.accepted & ~stuck
    # At a minimum, a step that changes nothing is as good as any other.
    level = checked_step.gradient_norm(step, objective) <= _LEVEL * search.estimate.rounding
    useful = (step.size.step_size > 0) & (moved | level)
    step_size = trees.invertible(step.size.step_size / objective.unit)
    change = trees.subtract(step.gradient, objective.gradient)
    return Outcome(
        move=trees.select(accepted | search.stepped_back, move, trees.zeros_like(move)),
        accepted=accepted,
        rejected=~accepted | (search.failures > 0),
        share=jnp.where(stuck, 1, search.share),
        step_size=jnp.where(accepted & useful, step_size, 0),
        stages=step.size.stages,
        gradients=search.gradients + objective.origin.cost,
        slope_change=norms.dot(change, step.displacement) * objective.unit,
        distortion=step.distortion,
        estimate=search.estimate,
        radius=search.radius,
        response=search.response,
    )
