"""SRKCD that chooses its own stage count."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._control import curvature as curvatures
from srkcd_optax._control.checked_step import checked_step, longest_stiffness
from srkcd_optax._control.landscape import Landscape
from srkcd_optax._stages import trees

_SHRINK = 0.5
_RECOVER = 1.2
_MIN_TRUST = 1e-12
# At 0.5, steps at a learning rate of 100 could still kill a small ReLU network.
_MAX_DISTORTION = 0.2


class AdaptiveState(NamedTuple):
    """State of `srkcd_adaptive`.

    Attributes:
      count: the updates made, rejected ones included. Schedules are read at it.
      stages: the stages run in the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the steps rejected so far.
      step_size: the length of the last step, 0 if it was rejected. Below the
        learning rate, it was shortened.
      curvature: the estimate of the top curvature, or the bound supplied.
      trust: the share of the learning rate that the next step may use.
      unmeasured: the gradients spent since curvature was measured.
      probe: the power iteration's vector.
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


def srkcd_adaptive(
    learning_rate: hyper.ScalarOrSchedule,
    *,
    damping: jax.typing.ArrayLike = 1.0,
    max_stages: jax.typing.ArrayLike = 100,
    curvature_bound: hyper.ScalarOrSchedule | None = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD with the fewest stages that are stable for your learning rate.

    A power iteration tracks the top curvature ρ, and a step of length α takes the
    least s with `stability.limit(s, damping)` >= 1.2 αρ. A small learning rate
    gives one stage, which is SGD. A step costs s + 1 gradients, the last of which
    checks where it ends, and measuring adds about a tenth.

    A step is rejected if it blows up, raises the loss, is not finite, or goes so
    far that the loss is no longer close to quadratic along it. Its update is then
    zero, and the next attempt is half as long. The paper's convergence proof does
    not cover this method.

    `update` is called as `srkcd`'s is.

    Args:
      learning_rate: as in `srkcd`.
      damping: as in `srkcd`. The default shrinks stiff components by half a step.
      max_stages: beyond this many, the step is shortened instead.
      curvature_bound: a number or a schedule that replaces the measurement. Use it
        if you know one, or if JAX cannot differentiate the gradient.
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

    def init_fn(params: optax.Params) -> AdaptiveState:
        dtype = trees.scalar_dtype(params)
        return AdaptiveState(
            count=jnp.zeros((), jnp.int32),
            stages=jnp.zeros((), jnp.int32),
            gradient_evaluations=jnp.zeros((), jnp.int32),
            rejections=jnp.zeros((), jnp.int32),
            step_size=jnp.zeros((), dtype),
            curvature=jnp.zeros((), dtype),
            trust=jnp.ones((), dtype),
            unmeasured=jnp.zeros((), jnp.int32),
            probe=trees.working_zeros(params),
        )

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, AdaptiveState]:
        objective = Objective(updates, params, extra_args, has_aux=has_aux, axis_name=axis_name)
        landscape, leaves = Landscape(objective), objective.leaves
        count, dtype = state.count, objective.dtype
        rate = hyper.non_negative_at("learning_rate", learning_rate, count, dtype)
        epsilon = hyper.non_negative_at("damping", damping, count, dtype)
        most = jnp.asarray(hyper.stages_at(max_stages, count), dtype)

        due = curvatures.is_due(count, state.unmeasured)
        probe = leaves.vector(state.probe, "The optimizer's state")
        if curvature_bound is None:
            known = curvatures.Estimate(state.curvature, probe)
            estimate, measuring = curvatures.refresh(landscape, known, due)
        else:
            bound = hyper.non_negative_at("curvature_bound", curvature_bound, count, dtype)
            estimate, measuring = curvatures.Estimate(bound, probe), jnp.int32(0)

        longest = trees.ratio(longest_stiffness(most, epsilon), estimate.curvature, jnp.inf)
        step_size = state.trust * jnp.minimum(rate, longest)
        step = checked_step(
            landscape, step_size, estimate.curvature, epsilon, most, _MAX_DISTORTION
        )
        estimate = curvatures.learn_from(step, estimate)
        cost = objective.start_cost + step.stages
        has_room = step.distortion < _MAX_DISTORTION / 2
        trust = state.trust * jnp.where(step.ok, jnp.where(has_room, _RECOVER, 1.0), _SHRINK)

        taken = trees.select(step.ok, step.displacement, trees.zeros_like(step.displacement))
        return leaves.as_updates(taken), AdaptiveState(
            count=optax.safe_increment(count),
            stages=step.stages,
            gradient_evaluations=state.gradient_evaluations + cost + measuring,
            rejections=jnp.where(step.ok, state.rejections, state.rejections + 1),
            step_size=jnp.where(step.ok, step_size, 0),
            curvature=estimate.curvature,
            trust=jnp.clip(trust, _MIN_TRUST, 1),
            unmeasured=curvatures.next_unmeasured(state.unmeasured, due, cost, step.ok),
            probe=leaves.as_state(estimate.probe, state.probe),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
