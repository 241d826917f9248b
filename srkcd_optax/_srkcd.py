"""The paper's method, a whole step per update."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import constraint
from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import scales as scaling
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._stages.stepper import Recurrence, chebyshev_step, three_term_step


class SRKCDState(NamedTuple):
    """State of `srkcd`.

    Attributes:
      count: the steps taken, which schedules are read at.
    """

    count: jax.Array  # type: ignore[assignment]


def srkcd(
    learning_rate: hyper.ScalarOrSchedule,
    stages: hyper.ScalarOrSchedule = 5,
    damping: jax.typing.ArrayLike = 0.01,
    *,
    project: constraint.Projection | None = None,
    scales: Any = None,
    three_term: bool = False,
    has_aux: bool = False,
    axis_name: AxisName = None,
    unroll: int | bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic Runge-Kutta-Chebyshev descent.

    A step takes `stages` gradients g on one batch:

        v_j = -ν_j v_{j-1} - μ_j α g(w_{j-1}),   w_j = w_{j-1} + v_j,   j = 1..s

    and is stable while `learning_rate` times the top curvature is at most
    `stability.limit(stages, damping)`, about 2 s². One stage is plain SGD.

    `update(grads, state, params, ...)` takes these keywords:

    - `value_fn(params, ...)`, the loss, or `grad_fn(params, ...)`, its gradient.
      `grad_fn` wins if both come. Other keywords go to it if it takes them.
    - `grad`, optionally: the untransformed gradient at `params`.
    - `full_params`, under `optax.masked` or `optax.partition`: `params` again.

    Args:
      learning_rate: α; a number, a traced value or a schedule. A traced value that
        is negative or not finite gives a NaN update, as does such a `damping`.
      stages: s, from 1 to 10,000; an int, a traced int or a schedule. A traced or
        scheduled count is rounded up and clipped to that range, so one below 1
        takes an SGD step. Reverse-mode differentiation needs a Python int.
      damping: ε, at least 0. More of it shrinks the stiff components faster, and
        lowers the stability limit.
      project: a function from parameters to the nearest ones in a convex set, such as
        those of `optax.projections`. It is applied in every stage, so the loss is never
        evaluated outside the set, and `params` plus the update is in it. Use a `damping`
        of about 1 with it. Projecting after the update instead converges to a wrong point.
      scales: factors D, at least 0, on the learning rate: a prefix of the parameters' tree,
        whose leaves broadcast. A factor of 0 freezes exactly. The step is stable while
        `learning_rate` times the top eigenvalue of DH is within the limit. With `project`,
        entries that the set couples must share one factor; a box couples none.
      three_term: run the recurrence on the points themselves, as the paper states it. That
        writes fewer arrays, but compiles the gradient up to three times, and rounds
        more on steps that are near the parameters' rounding error.
      has_aux: whether the function returns a pair whose second item is ignored.
      axis_name: the `pmap` or `shard_map` axis, or axes, to average gradients over.
      unroll: how many stages to compile side by side, as in `jax.lax.scan`. It has
        no effect on a traced or scheduled stage count.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      A step twenty times longer than SGD's limit of 0.02:

      >>> import jax, jax.numpy as jnp, optax, srkcd_optax as so
      >>> def loss(w):
      ...     return jnp.sum(jnp.array([1.0, 100.0]) * w**2) / 2
      >>> tx = so.srkcd(0.4, stages=5)
      >>> w = jnp.ones(2)
      >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
      >>> [round(float(x), 2) for x in optax.apply_updates(w, updates)]
      [0.63, 0.14]

    References:
      T. Stillfjord and M. Williamson, "SRKCD: a stabilized Runge-Kutta method for
      stochastic optimization", J. Comput. Appl. Math. 417 (2023), 114575.
    """
    hyper.check_chebyshev(learning_rate, stages, damping)
    hyper.check_switches(three_term=three_term)
    constraint.check(project)
    scaling.check(scales)
    if not isinstance(unroll, int) or unroll < 0:
        raise ValueError(
            f"unroll must be a bool or a positive Python int, but is {unroll!r}. Under "
            "optax.inject_hyperparams, name it in static_args."
        )
    objective_of = functools.partial(
        Objective, has_aux=has_aux, axis_name=axis_name, project=project, scales=scales
    )

    def init_fn(params: optax.Params) -> SRKCDState:
        del params
        return SRKCDState(count=jnp.zeros((), jnp.int32))

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, SRKCDState]:
        objective = objective_of(updates, params, extra_args)
        count, dtype = state.count, objective.dtype
        stage_count = hyper.stages_at(stages, count)
        recurrence = Recurrence(
            objective.stage_gradient(stage_count),
            hyper.non_negative_at("learning_rate", learning_rate, count, dtype),
            stage_count,
            hyper.non_negative_at("damping", damping, count, dtype),
            None if objective.constraint is None else objective.constraint.nearest,
            unroll,
        )
        step = three_term_step if three_term else chebyshev_step
        displacement = step(recurrence, objective.start, objective.scaled(objective.incoming))
        return objective.as_updates(displacement), SRKCDState(optax.safe_increment(count))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
