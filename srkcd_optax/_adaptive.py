"""SRKCD that chooses its own stage count."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.lax import bitcast_convert_type, stop_gradient

from srkcd_optax._calling import constraint
from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import scales as scaling
from srkcd_optax._calling.call import Call, Origin
from srkcd_optax._calling.leaves import Vector, is_masked
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine import back_off, counters, curvature, loop, norms, preconditioned, rounding
from srkcd_optax._engine.checked_step import Limits, longest_stiffness
from srkcd_optax._engine.parts import read
from srkcd_optax._engine.plan import Plan
from srkcd_optax._stages import trees

RECOVER = 1.2
# At 0.5, steps at a learning rate of 100 could still kill a small ReLU network.
MAX_DISTORTION = 0.2


class AdaptiveState(NamedTuple):
    """State of `srkcd_adaptive`.

    Attributes:
      count: the updates made. Schedules are read at it.
      stages: the stages of the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the updates so far whose first attempt failed.
      step_size: the length of the last step, 0 if the update could not take one.
        Below the learning rate, it was shortened.
      curvature: the estimate of the top curvature, or the bound supplied.
      trust: the share of the learning rate that the next step may use.
      unmeasured: the gradients spent since curvature was measured, or many if that is due.
      probe: the power iteration's vector. Its low bits hold the last step.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    step_size: jax.Array
    curvature: jax.Array
    trust: jax.Array
    unmeasured: jax.Array
    probe: optax.Params


class _Parts(NamedTuple):
    """The same, by owner."""

    counters: counters.Counters
    tracker: curvature.Tracker
    back_off: jax.Array
    last_move: Vector


def srkcd_adaptive(
    learning_rate: hyper.ScalarOrSchedule,
    *,
    damping: jax.typing.ArrayLike = 1.0,
    max_stages: jax.typing.ArrayLike = 100,
    curvature_bound: hyper.ScalarOrSchedule | None = None,
    project: constraint.Projection | None = None,
    scales: Any = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD with the fewest stages that are stable for your learning rate.

    A power iteration tracks the top curvature ρ, and a step of length α takes the
    least s with `stability.limit(s, damping)` >= 1.2 αρ. A small learning rate
    gives one stage, which is SGD. A step costs s + 1 gradients, the last of which
    checks where it ends, and measuring adds about a tenth.

    A step is rejected if it blows up, does not lower the loss, is not finite, or
    goes so far that the loss is no longer close to quadratic along it. The same
    update then tries again, shorter, up to ten times in all. The paper's convergence
    proof does not cover this method.

    `update` is called as `srkcd`'s is, and needs nothing but gradients. Watch
    `step_size` in the state: while it is 0, the optimizer cannot move.

    Args:
      learning_rate: as in `srkcd`.
      damping: as in `srkcd`. The default shrinks stiff components by half a step.
      max_stages: beyond this many, the step is shortened instead.
      curvature_bound: a number or a schedule that replaces the measurement.
      project: as in `srkcd`. From parameters outside the set, the update only goes to it.
      scales: as in `srkcd`. The curvature, measured or given, is then that of DH.
      has_aux: as in `srkcd`.
      axis_name: as in `srkcd`.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      >>> import jax, jax.numpy as jnp, srkcd_optax as so
      >>> def loss(w):
      ...     return jnp.sum(jnp.array([1.0, 100.0]) * w**2) / 2
      >>> tx = so.srkcd_adaptive(1.0)
      >>> w = jnp.ones(2)
      >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
      >>> round(float(state.curvature)), int(state.stages)
      (100, 10)
    """
    hyper.check_learning_rate(learning_rate)
    hyper.check_non_negative("damping", damping)
    hyper.check_stages(max_stages, "max_stages")
    if curvature_bound is not None and not callable(curvature_bound):
        hyper.check_non_negative("curvature_bound", curvature_bound)
    constraint.check(project)
    scaling.check(scales)
    objective_of = functools.partial(
        Objective, has_aux=has_aux, axis_name=axis_name, project=project, scales=scales
    )

    def init_fn(params: optax.Params) -> AdaptiveState:
        tracker = curvature.start(params)
        return _store(counters.start(params), tracker, back_off.start(params), tracker.eigenvector)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, AdaptiveState]:
        objective = objective_of(updates, params, extra_args)
        call, count, dtype = Call(objective, state, ("probe",)), state.count, objective.dtype
        plan, parts = _plan(
            call.origin,
            call.state,
            hyper.non_negative_at("learning_rate", learning_rate, count, dtype),
            hyper.non_negative_at("damping", damping, count, dtype),
            jnp.asarray(hyper.stages_at(max_stages, count), dtype),
            None
            if curvature_bound is None
            else hyper.non_negative_at("curvature_bound", curvature_bound, count, dtype),
            call.factors,
        )
        outcome = loop.run(call, plan)
        if is_masked(params):
            outcome = _beside_others(outcome, parts.last_move)
        return call.result(outcome.move, _remember(parts, plan, outcome))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _load(state: Any) -> _Parts:
    bare = curvature.is_bare(norms.norm(state.probe))
    last_move = trees.select(bare, trees.zeros_like(state.probe), _unpacked(state.probe))
    tracker = curvature.Tracker(state.curvature, state.probe, state.unmeasured)
    return _Parts(read(counters.Counters, state), tracker, state.trust, last_move)


def _store(
    counted: counters.Counters, tracker: curvature.Tracker, factor: jax.Array, last_move: Any
) -> AdaptiveState:
    return AdaptiveState(
        **counted._asdict(),
        curvature=tracker.curvature,
        trust=factor,
        unmeasured=tracker.unmeasured,
        probe=_pack_both(tracker.eigenvector, last_move),
    )


@jax.jit
def _plan(
    origin: Origin,
    state: Any,
    rate: jax.Array,
    damping: jax.Array,
    max_stages: jax.Array,
    bound: jax.Array | None,
    factors: Vector | None,
) -> tuple[Plan, _Parts]:
    counted, tracker, share, last_move = parts = _load(state)
    tracker = tracker if bound is None else tracker._replace(curvature=bound)
    decay_limit = _decay_limit(origin, factors, last_move, counted.step_size)
    share *= jnp.minimum(stop_gradient(trees.ratio(decay_limit, counted.step_size, 1)), 1)

    # An entry whose factor is 0 is held, so any scale does.
    roots = None if factors is None else [jnp.sqrt(jnp.where(d == 0, 1, d)) for d in factors]
    objective = preconditioned.build(origin, preconditioned.Diagonal(roots), tracker.curvature)
    estimate, measures = curvature.recall(tracker, objective), bound is None
    stiffness = share * longest_stiffness(max_stages, damping)
    plan = Plan(
        objective,
        Limits(share * rate * objective.unit, stiffness, max_stages, damping, MAX_DISTORTION),
        estimate,
        curvature.iterations(estimate, curvature.is_due(tracker, counted.count) & measures),
        fall=curvature.FALL,
        measures_rounding=rounding.is_due(counted.count) & measures,
        last_move=last_move,
        seed=counted.count,
    )
    return plan, parts._replace(back_off=share)


@jax.jit
def _remember(parts: _Parts, plan: Plan, outcome: loop.Outcome) -> AdaptiveState:
    growth = jnp.where(outcome.distortion < MAX_DISTORTION / 2, RECOVER, 1.0)
    return _store(
        loop.next_counters(parts.counters, outcome),
        loop.next_tracker(parts.tracker, plan, outcome),
        back_off.advance(parts.back_off, outcome, growth, 1.0),
        trees.select(outcome.accepted, outcome.move, parts.last_move),
    )


@jax.jit
def _beside_others(outcome: loop.Outcome, last_move: Vector) -> loop.Outcome:
    """Cuts back a step that undoes more than the last one, which no stable step does by itself.

    The stages hold the hidden parameters still. If those move too, together they overshoot.
    """
    undone = trees.ratio(-norms.dot(outcome.move, last_move), norms.dot(last_move, last_move))
    cut = outcome.accepted & (undone > 1)
    return outcome._replace(
        move=trees.scale(jnp.where(cut, 0.5 / undone, 1), outcome.move),
        rejected=outcome.rejected | cut,
        share=jnp.where(cut, outcome.share / 2, outcome.share),
    )


def _decay_limit(
    origin: Origin, factors: Vector | None, last_move: Vector, last_step_size: jax.Array
) -> Any:
    """The inverse of the chain's weight decay, if that is about to undo all of the last move."""
    if origin.gradient is None:
        return jnp.inf
    incoming, own = origin.incoming, origin.gradient
    if factors is not None:
        incoming, own = trees.multiply(factors, incoming), trees.multiply(factors, own)
    added, length = norms.unit(trees.subtract(incoming, own))
    push = jnp.minimum(norms.dot(incoming, last_move), length * norms.dot(added, last_move))
    reverses = last_step_size * push > norms.dot(last_move, last_move)
    inverse = trees.ratio(norms.dot(added, origin.params), length)
    return jnp.where(reverses & (inverse > 0), inverse, jnp.inf)


def _pack_both(front: Vector, back: Vector) -> Vector:
    """Two vectors in the memory of one, with half the bits each: two digits are enough.

    The state is a stored format with one field shaped like the parameters, and needs two.
    Read as plain numbers, the result is `front` to within 1%.
    """
    return jax.tree.map(_pack, stop_gradient(front), stop_gradient(back))


def _unpacked(packed: Vector) -> Vector:
    return jax.tree.map(_unpack_back, stop_gradient(packed))


def _pack(front: jax.Array, back: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(front):
        return jax.lax.complex(_pack(front.real, back.real), _pack(front.imag, back.imag))
    half = 4 * front.dtype.itemsize
    high, low = (bitcast_convert_type(x, f"uint{2 * half}") >> half for x in (front, back))
    return bitcast_convert_type(high << half | low, front.dtype)


def _unpack_back(packed: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(packed):
        return jax.lax.complex(_unpack_back(packed.real), _unpack_back(packed.imag))
    half = 4 * packed.dtype.itemsize
    return bitcast_convert_type(
        bitcast_convert_type(packed, f"uint{2 * half}") << half, packed.dtype
    )
