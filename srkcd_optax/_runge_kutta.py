"""Descent with any explicit Runge-Kutta method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._stages.tableau_stepper import tableau_step
from srkcd_optax.tableaus import Tableau, check_tableau


class RungeKuttaState(NamedTuple):
    """State of `runge_kutta`.

    Attributes:
      count: the steps taken, which schedules are read at.
    """

    count: jax.Array  # type: ignore[assignment]


def runge_kutta(
    learning_rate: hyper.ScalarOrSchedule,
    tableau: Tableau,
    *,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Follows one batch's gradient flow with an explicit Runge-Kutta step:

        g_i = g(w - α Σ_j a[i, j] g_j),   update = -α Σ_i b[i] g_i

    `update` is called as `srkcd`'s is. A step stores one gradient for each stage.

    Args:
      learning_rate: as in `srkcd`.
      tableau: the method, from `srkcd_optax.tableaus`.
      has_aux: as in `srkcd`.
      axis_name: as in `srkcd`.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      The flow of w²/2 takes 1 to exp(-0.1) = 0.90484 in time 0.1:

      >>> import jax.numpy as jnp, srkcd_optax as so
      >>> tx = so.runge_kutta(0.1, so.tableaus.rk4())
      >>> w = jnp.array(1.0)
      >>> updates, _ = tx.update(w, tx.init(w), w, value_fn=lambda w: w**2 / 2)
      >>> round(float(w + updates), 5)
      0.90484

    References:
      Section 2 of the paper cited in `srkcd`.
    """
    hyper.check_learning_rate(learning_rate)
    check_tableau(tableau)

    def init_fn(params: optax.Params) -> RungeKuttaState:
        del params
        return RungeKuttaState(count=jnp.zeros((), jnp.int32))

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, RungeKuttaState]:
        objective = Objective(updates, params, extra_args, has_aux=has_aux, axis_name=axis_name)
        displacement = tableau_step(
            objective.stage_gradient(tableau.stages),
            objective.start,
            objective.incoming,
            hyper.non_negative_at("learning_rate", learning_rate, state.count, objective.dtype),
            tableau.a,
            tableau.b,
        )
        count = optax.safe_increment(state.count)
        return objective.leaves.as_updates(displacement), RungeKuttaState(count)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
