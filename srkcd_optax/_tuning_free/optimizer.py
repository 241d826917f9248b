"""SRKCD that chooses its step as well as its stages."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import constraint
from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.call import Call, Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine import counters, curvature, loop, preconditioned, rounding, trust
from srkcd_optax._engine.checked_step import Limits, longest_stiffness
from srkcd_optax._engine.parts import fields, read
from srkcd_optax._engine.plan import Plan
from srkcd_optax._stages import loops, trees
from srkcd_optax._tuning_free import batch_noise, equilibration, unchecked
from srkcd_optax._tuning_free import momentum as momenta
from srkcd_optax._tuning_free.unchecked import Candidate, Switches

_GROW = 1.5
_VECTORS = ("probe", "mean_square", "previous", "velocity")


class TuningFreeState(NamedTuple):
    """State of `srkcd_tuning_free`. Lengths and curvatures are preconditioned ones.

    Attributes:
      count: the updates made.
      stages: the stages of the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the updates so far whose first attempt failed.
      noisy_steps: the steps so far that batch noise has kept short.
      unmeasured: the gradients spent since curvature was measured, or many if that is due.
      step_size: the length of the last step. It is 0 if the update could not take one.
      curvature: the estimate of the top curvature.
      noise: from 0 to 1, how much successive batches disagree.
      stiffness: the step size times curvature that the next step may use.
      reach: how far momentum may extend the next step; under noise, the longest plain
        gradient step that needs no check.
      start_slope: the gradient dotted with the last update, where that began; 0 if unchecked.
      incoming_slope: the same for the incoming update, which a chain may have changed.
      bend: how much the slope rose along the last update; 0 if unchecked.
      probe: the power iteration's vector. Its length is the move that rounding can hide.
      mean_square: the preconditioner, which divides the gradient by its root.
      previous: the last checked step, or the sum of the unchecked ones since.
      velocity: the sum of the latest steps; under noise, their running average.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    noisy_steps: jax.Array
    unmeasured: jax.Array
    step_size: jax.Array
    curvature: jax.Array
    noise: jax.Array
    stiffness: jax.Array
    reach: jax.Array
    start_slope: jax.Array
    incoming_slope: jax.Array
    bend: jax.Array
    probe: optax.Params
    mean_square: optax.Params
    previous: optax.Params
    velocity: optax.Params


def srkcd_tuning_free(
    *,
    damping: jax.typing.ArrayLike = 0.2,
    max_stages: jax.typing.ArrayLike = 10,
    precondition: bool = True,
    momentum: bool = True,
    detect_noise: bool = True,
    project: constraint.Projection | None = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD without a learning rate.

    While successive batches agree, it takes the longest step that `max_stages`
    keep stable at the measured curvature, checks it as `srkcd_adaptive` does, and
    extends it with conjugate-gradient momentum. When they disagree, it takes
    single stages that shorten over time, with averaging momentum, and checks one
    in twenty to eighty. Scaling the loss does not change the steps.

    The defaults are meant for every problem; the switches are there for ablations.
    The paper's convergence proof does not cover this method.

    `update` is called as `srkcd`'s is, and needs nothing but gradients. Watch
    `step_size` in the state: while it is 0, the optimizer cannot move.

    Args:
      damping: as in `srkcd`.
      max_stages: the stages of a full-length step.
      precondition: learn a scale for each parameter, frozen within a step.
      momentum: carry momentum from step to step.
      detect_noise: shorten the steps when batches disagree.
      project: as in `srkcd_adaptive`. Only a box keeps its minimum under a preconditioner,
        so there is none unless `project` treats each entry alone, as `jnp.clip` does.
      has_aux: as in `srkcd`.
      axis_name: as in `srkcd`.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      >>> import jax, jax.numpy as jnp, optax, srkcd_optax as so
      >>> def rosenbrock(w):
      ...     return 100 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2
      >>> tx = so.srkcd_tuning_free()
      >>> @jax.jit
      ... def step(w, state):
      ...     updates, state = tx.update(jax.grad(rosenbrock)(w), state, w, value_fn=rosenbrock)
      ...     return optax.apply_updates(w, updates), state
      >>> w = jnp.array([-1.2, 1.0])
      >>> state = tx.init(w)
      >>> for _ in range(60):
      ...     w, state = step(w, state)
      >>> [round(float(x), 3) for x in w]
      [1.0, 1.0]
    """
    hyper.check_non_negative("damping", damping)
    hyper.check_stages(max_stages, "max_stages")
    hyper.check_switches(precondition=precondition, momentum=momentum, detect_noise=detect_noise)
    constraint.check(project)
    objective_of = functools.partial(
        Objective, has_aux=has_aux, axis_name=axis_name, project=project
    )

    def init_fn(params: optax.Params) -> TuningFreeState:
        parts = [part.start(params) for part in (counters, curvature, equilibration, momenta)]
        stiffness = trust.start(params)
        return TuningFreeState(**fields(*parts, *batch_noise.start(params)), stiffness=stiffness)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, TuningFreeState]:
        objective = objective_of(updates, params, extra_args)
        coupled = objective.constraint is not None and objective.constraint.coupled
        switches = Switches(precondition and not coupled, momentum, detect_noise)
        call, count, dtype = Call(objective, state, _VECTORS), state.count, objective.dtype
        epsilon = hyper.non_negative_at("damping", damping, count, dtype)
        most = jnp.asarray(hyper.stages_at(max_stages, count), dtype)
        candidate, state = unchecked.propose(call.origin, call.state, switches)
        candidate = candidate._replace(move=call.confine(candidate.move))

        def check(candidate: Candidate, state: Any) -> tuple[Vector, Any]:
            plan, state = _plan(call.origin, state, candidate, epsilon, most, switches)
            outcome = loop.run(call, plan)
            return outcome.move, _remember(state, plan, outcome)

        take = functools.partial(unchecked.take, cost=call.origin.cost)
        return call.result(*loops.either(candidate.due, check, take, candidate, state))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


@functools.partial(jax.jit, static_argnames="switches")
def _plan(
    origin: Origin,
    state: Any,
    candidate: Candidate,
    damping: jax.Array,
    max_stages: jax.Array,
    switches: Switches,
) -> tuple[Plan, Any]:
    state = unchecked.hand_over(candidate, state)
    noisy, count = batch_noise.is_noisy(state.noise), state.count
    preconditioner = preconditioned.Diagonal()
    if switches.precondition:
        statistics, factor = equilibration.normalised(read(equilibration.Statistics, state))
        trusted = jnp.where(factor > 0, state.stiffness, 1)  # trust is earned in a preconditioner
        state = state._replace(
            **fields(statistics), curvature=factor * state.curvature, stiffness=trusted
        )
        preconditioner = equilibration.diagonal(statistics)
    objective = preconditioned.build(origin, preconditioner, state.curvature)
    tracker = read(curvature.Tracker, state)
    estimate = curvature.recall(tracker, objective, along_gradient=noisy)
    due = noisy | curvature.is_due(tracker, count)
    longest = jnp.minimum(state.stiffness, longest_stiffness(max_stages, damping))
    stiffness = jnp.where(noisy, candidate.stiffness, longest)
    step_size = trees.ratio(stiffness, objective.least_curvature(), jnp.inf)
    memory, trail = read(momenta.Memory, state), read(batch_noise.Trail, state)
    momentum = momenta.recall(memory, trail, objective, estimate.rounding, noisy, count)
    learns = ~noisy & equilibration.is_due(tracker, count)
    plan = Plan(
        objective,
        Limits(step_size, stiffness, max_stages, damping),
        estimate,
        iterations=curvature.iterations(estimate, due),
        fall=unchecked.fall(read(batch_noise.Noise, state)),
        measures_rounding=~noisy & due & rounding.is_due(count),
        last_move=state.previous,
        seed=count,
        measures_response=learns if switches.precondition else None,
        momentum=momentum if switches.momentum else None,
        wanted=candidate.due,
    )
    return plan, state


@jax.jit
def _remember(state: Any, plan: Plan, outcome: loop.Outcome) -> Any:
    objective, noisy = plan.objective, batch_noise.is_noisy(state.noise)
    statistics, probed = read(equilibration.Statistics, state), plan.measures_response
    statistics, learnt = equilibration.advance(
        statistics, objective, outcome.response, probed, state.count
    )
    outcome = unchecked.held_in(outcome, plan, noisy)
    memory, leapt = momenta.advance(read(momenta.Memory, state), plan, outcome, noisy, state.count)
    most = jnp.where(noisy, 1, longest_stiffness(plan.limits.stages, plan.limits.damping))
    return state._replace(
        **fields(
            loop.next_counters(read(counters.Counters, state), outcome),
            loop.next_tracker(read(curvature.Tracker, state), plan, outcome, stale=learnt),
            batch_noise.checked_trail(read(batch_noise.Trail, state), objective, outcome, leapt),
            statistics,
            memory,
        ),
        stiffness=trust.advance(state.stiffness, outcome, _GROW, jnp.nan_to_num(most, nan=1)),
    )
