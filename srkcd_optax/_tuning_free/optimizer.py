"""SRKCD that chooses its step as well as its stages."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import constraint
from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.call import Call, Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine import back_off, counters, curvature, loop, norms, preconditioned, rounding
from srkcd_optax._engine.checked_step import Limits, longest_stiffness
from srkcd_optax._engine.plan import Plan
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import loops, trees
from srkcd_optax._tuning_free import batch_noise, equilibration, extrapolation, unchecked
from srkcd_optax._tuning_free.state import VECTORS, Parts, TuningFreeState, load, store
from srkcd_optax._tuning_free.unchecked import Candidate, Switches

GROW = 1.5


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
        parts = Parts(
            counters.start(params),
            curvature.start(params),
            *batch_noise.start(params),
            mean_square=trees.working_zeros(params),
            stiffness=back_off.start(params),
            radius=jnp.zeros((), trees.scalar_dtype(params)),
            velocity=trees.working_zeros(params),
            carried=jnp.array(False),
        )
        return store(parts)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, TuningFreeState]:
        objective = objective_of(updates, params, extra_args)
        coupled = objective.constraint is not None and objective.constraint.coupled
        switches = Switches(
            precondition and not coupled, momentum, detect_noise, objective.sees_loss
        )
        call, count, dtype = Call(objective, state, VECTORS), state.count, objective.dtype
        epsilon = hyper.non_negative_at("damping", damping, count, dtype)
        most = jnp.asarray(hyper.stages_at(max_stages, count), dtype)
        candidate, parts = unchecked.propose(call.origin, load(call.state), switches)

        def check(carry: tuple[Vector, Parts]) -> tuple[Vector, Parts]:
            plan, parts = _plan(call.origin, carry[1], candidate, epsilon, most, switches)
            outcome = loop.run(call, plan)
            return outcome.move, _remember(parts, plan, outcome, candidate.switched)

        def take(carry: tuple[Vector, Parts]) -> tuple[Vector, Parts]:
            return unchecked.take(candidate._replace(move=carry[0]), carry[1], call.origin.cost)

        # Under `vmap`, a `cond` around the loss would copy its data for every member.
        checked = loops.rarely(candidate.due, check, (call.confine(candidate.move), parts))
        move, parts = loops.either(candidate.due, lambda same: same, take, checked)
        return call.result(move, store(parts))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


@functools.partial(jax.jit, static_argnames="switches")
def _plan(
    origin: Origin,
    parts: Parts,
    candidate: Candidate,
    damping: jax.Array,
    max_stages: jax.Array,
    switches: Switches,
) -> tuple[Plan, Parts]:
    parts, preconditioner = unchecked.hand_over(candidate, parts), preconditioned.Diagonal()
    if switches.precondition:
        parts = equilibration.normalised(parts)
        preconditioner = equilibration.diagonal(parts.mean_square)
    noisy, count, tracker = parts.noise.is_high, parts.counters.count, parts.tracker
    objective = preconditioned.build(origin, preconditioner, tracker.curvature)
    estimate = curvature.recall(tracker, objective, along_gradient=noisy)
    longest = jnp.minimum(parts.stiffness, longest_stiffness(max_stages, damping))
    stiffness = jnp.where(noisy, candidate.stiffness, longest)
    step_size = trees.ratio(stiffness, objective.least_curvature(), jnp.inf)
    to_zero = None if switches.sees_loss else _to_zero(objective, count)
    learns = ~noisy & equilibration.is_due(tracker, count)
    plan = Plan(
        objective,
        Limits(step_size, stiffness, max_stages, damping, to_zero=to_zero),
        estimate,
        curvature.iterations(estimate, noisy | curvature.is_due(tracker, count)),
        fall=jnp.where(noisy, unchecked.fall(parts.noise), curvature.FALL),
        measures_rounding=~noisy & rounding.is_due(count),
        last_move=parts.last.move,
        seed=count,
        measures_response=learns if switches.precondition else None,
        momentum=extrapolation.choose(parts, objective, estimate) if switches.momentum else None,
        wanted=candidate.due,
    )
    return plan, parts


def _to_zero(objective: PreconditionedObjective, count: jax.Array) -> jax.Array:
    """Early steps stop short of zero. Models have their poles there, and only a loss shows one."""
    inward = -norms.dot(objective.downhill(), objective.position())
    limits = (inward > 0) & (count < curvature.EARLY_STEPS)
    return jnp.where(limits, trees.ratio(inward, objective.gradient_norm), jnp.inf)


@jax.jit
def _remember(parts: Parts, plan: Plan, outcome: loop.Outcome, switched: jax.Array) -> Parts:
    noisy, count = parts.noise.is_high, parts.counters.count
    mean_square, learnt = equilibration.advance(parts.mean_square, plan, outcome.response, count)
    outcome = unchecked.held_in(outcome, plan, noisy)
    radius, velocity, leapt = extrapolation.advance(parts, plan, outcome)
    restarts = switched | (noisy & outcome.rejected)
    velocity = trees.select(restarts, trees.zeros_like(velocity), velocity)
    most = jnp.where(noisy, 1, longest_stiffness(plan.limits.stages, plan.limits.damping))
    return Parts(
        loop.next_counters(parts.counters, outcome),
        loop.next_tracker(parts.tracker, plan, outcome, stale=learnt),
        parts.noise,
        batch_noise.after_check(parts.last, plan.objective, outcome, leapt, noisy, velocity),
        mean_square,
        back_off.advance(parts.stiffness, outcome, GROW, jnp.nan_to_num(most, nan=1)),
        radius,
        velocity,
        parts.carried,
    )
