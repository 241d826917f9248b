"""SRKCD that chooses its step as well as its stages."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._control import curvature as curvatures
from srkcd_optax._control import noise, preconditioner
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._control.tuning_free_steps import Memory, back_off, noisy_step, quiet_step
from srkcd_optax._stages import trees


class TuningFreeState(NamedTuple):
    """State of `srkcd_tuning_free`. Lengths and curvatures are preconditioned ones.

    Attributes:
      count: the updates made, rejected ones included.
      stages: the stages run in the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the steps rejected so far.
      noisy_steps: the steps so far that batch noise has kept short.
      unmeasured: the gradients spent since curvature was measured.
      step_size: the length of the last step, 0 if it was rejected.
      curvature: the estimate of the top curvature.
      noise: from 0 to 1, how much successive batches disagree.
      stiffness: the step size times curvature that the next step may use.
      reach: how far momentum may extend the next step.
      start_slope: <gradient, last update> where that update began; 0 if unchecked.
      incoming_slope: the same for the incoming update, which a chain may have changed.
      bend: how much the slope rose along the last update; 0 if unchecked.
      probe: the power iteration's vector.
      mean_square: the running mean of squared gradients.
      previous: the last update.
      velocity: the momentum of noisy steps.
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


_COUNTERS = ("count", "stages", "gradient_evaluations", "rejections", "noisy_steps", "unmeasured")
_SCALARS = ("step_size", "curvature", "noise", "reach", "start_slope", "incoming_slope", "bend")
_VECTORS = ("probe", "mean_square", "previous", "velocity")


def srkcd_tuning_free(
    *,
    damping: jax.typing.ArrayLike = 1.0,
    max_stages: jax.typing.ArrayLike = 10,
    precondition: bool = True,
    momentum: bool = True,
    detect_noise: bool = True,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD without a learning rate.

    While successive batches agree, it takes the longest step that `max_stages`
    keep stable at the measured curvature, checks it as `srkcd_adaptive` does, and
    extends it with conjugate-gradient momentum. When they disagree, it takes
    single stages that shorten over time, with averaging momentum, and checks one
    in twenty. Scaling the loss does not change the steps.

    The defaults are meant for every problem; the switches are there for ablations.
    The paper's convergence proof does not cover this method.

    `update` is called as `srkcd`'s is. JAX must be able to differentiate the
    gradient in forward mode.

    Args:
      damping: as in `srkcd`.
      max_stages: the stages of a full-length step.
      precondition: divide by the gradients' root mean square, frozen within a step.
      momentum: carry momentum from step to step.
      detect_noise: shorten the steps when batches disagree.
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

    def init_fn(params: optax.Params) -> TuningFreeState:
        dtype = trees.scalar_dtype(params)
        return TuningFreeState(
            stiffness=jnp.ones((), dtype),
            **{name: jnp.zeros((), jnp.int32) for name in _COUNTERS},
            **{name: jnp.zeros((), dtype) for name in _SCALARS},
            **{name: trees.working_zeros(params) for name in _VECTORS},
        )

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, TuningFreeState]:
        objective = Objective(updates, params, extra_args, has_aux=has_aux, axis_name=axis_name)
        leaves, incoming, gradient = objective.leaves, objective.incoming, objective.start_gradient
        count, dtype = state.count, objective.dtype
        probe, mean_square, previous, velocity = (
            leaves.vector(getattr(state, name), "The optimizer's state") for name in _VECTORS
        )

        level, slope = state.noise, trees.dot(gradient, previous)
        if detect_noise:
            level = noise.update_level(
                level, slope, state.start_slope + state.bend, state.start_slope
            )
        noisy = noise.is_noisy(level)
        # The stages hold the chain's share of the slope fixed. Weight decay or momentum
        # moves it, and a step long enough to move it by half the slope has overshot.
        drift = (trees.dot(incoming, previous) - slope) - (state.incoming_slope - state.start_slope)
        overshot = ~noisy & (state.incoming_slope < 0) & (drift > -state.incoming_slope / 2)

        mean_square = preconditioner.accumulate(mean_square, incoming, count)
        landscape = Landscape(
            objective, preconditioner.scales(mean_square) if precondition else None
        )
        # Where the loss is flat, keep one stage's move within the parameters' own size.
        size = jnp.maximum(trees.norm(objective.start), 1)
        min_curvature = trees.norm(landscape.scaled(landscape.gradient)) / size

        due = curvatures.is_due(count, state.unmeasured)
        memory = Memory(
            curvatures.Estimate(state.curvature, probe),
            state.stiffness,
            state.reach,
            state.bend,
            landscape.unscaled(previous),
            landscape.unscaled(velocity),
        )
        shared = (landscape, back_off(memory, overshot), due, min_curvature)
        step = jax.lax.cond(
            noisy,
            functools.partial(
                noisy_step,
                *shared,
                noisy_steps=state.noisy_steps.astype(dtype),
                momentum=momentum & noise.is_fresh(incoming, gradient),
            ),
            functools.partial(
                quiet_step,
                *shared,
                damping=hyper.non_negative_at("damping", damping, count, dtype),
                max_stages=jnp.asarray(hyper.stages_at(max_stages, count), dtype),
                momentum=momentum,
            ),
        )

        memory, accepted = step.memory, step.accepted
        taken = trees.select(
            accepted, landscape.scaled(memory.previous), trees.zeros_like(previous)
        )
        measured, cost = accepted & step.checked, objective.start_cost + step.gradients
        return leaves.as_updates(taken), TuningFreeState(
            count=optax.safe_increment(count),
            stages=step.stages,
            gradient_evaluations=state.gradient_evaluations + cost + step.measuring,
            rejections=jnp.where(accepted, state.rejections, state.rejections + 1),
            noisy_steps=jnp.where(
                noisy, optax.safe_increment(state.noisy_steps), state.noisy_steps
            ),
            unmeasured=curvatures.next_unmeasured(state.unmeasured, due, cost, accepted),
            step_size=jnp.where(accepted, step.step_size, 0),
            curvature=memory.estimate.curvature,
            noise=level,
            stiffness=memory.stiffness,
            reach=memory.reach,
            start_slope=jnp.where(measured, trees.dot(gradient, taken), 0),
            incoming_slope=jnp.where(measured, trees.dot(incoming, taken), 0),
            bend=jnp.where(measured, memory.bend, 0),
            probe=leaves.as_state(memory.estimate.probe, state.probe),
            mean_square=leaves.as_state(mean_square, state.mean_square),
            previous=leaves.as_state(taken, state.previous),
            velocity=leaves.as_state(landscape.scaled(memory.velocity), state.velocity),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
