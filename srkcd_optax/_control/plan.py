"""What an optimizer asks of the engine, and the record of the engine's progress."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import metrics
from srkcd_optax._control.checked_step import Limits, Step
from srkcd_optax._control.curvature import Estimate
from srkcd_optax._control.extension import Momentum
from srkcd_optax._control.landscape import Landscape


class Task(enum.IntEnum):
    """In order of priority."""

    STEP_BACK = 0
    CURVATURE = 1
    ROUNDING = 2
    RESPONSE = 3
    STAGE = 4
    EXTEND = 5
    SHORTEN = 6


class Plan(NamedTuple):
    """What an optimizer asks of the engine.

    Attributes:
      landscape: the loss, in the optimizer's metric.
      limits: on the step.
      estimate: of curvature, to start from.
      iterations: the gradients to spend on improving it.
      fall: how far it follows a lower measurement.
      measures_rounding: whether to do so before the step, and not only after a rejection.
      last_move: the way here from a point where the loss was finite.
      seed: for random directions.
      measures_response: whether to probe for `metrics.advance`; None for never.
      momentum: to extend the step with, if any.
      wanted: if not, no gradient is spent. Under `vmap`, both sides of a `cond` run.
      checks_end: whether a first attempt's last stage gets a gradient; None for always.
      longest_probe: a limit on the norm of the move over which curvature is measured.
    """

    landscape: Landscape
    limits: Limits
    estimate: Estimate
    iterations: jax.Array
    fall: Any
    measures_rounding: jax.Array
    last_move: Vector
    seed: jax.Array
    measures_response: jax.Array | None = None
    momentum: Momentum | None = None
    wanted: Any = True
    checks_end: jax.Array | None = None
    longest_probe: jax.Array | None = None


class Search(NamedTuple):
    """The engine's progress. `agenda` has the gradients that each task has left."""

    agenda: jax.Array
    gradients: jax.Array
    estimate: Estimate
    span: jax.Array  # of the difference that is being taken
    step: Step
    share: jax.Array  # of the planned step size, for the current attempt
    failures: jax.Array
    accepted: jax.Array
    extended: jax.Array
    origin_finite: jax.Array  # known to be
    stepped_back: jax.Array
    rounding_measured: jax.Array
    reach: jax.Array
    response: metrics.Response | None


def agenda(gradients: Mapping[Task, Any]) -> jax.Array:
    return jnp.stack([jnp.asarray(gradients.get(task, 0)).astype(jnp.int32) for task in Task])


def possible(plan: Plan) -> list[Task]:
    needs = {
        Task.RESPONSE: plan.measures_response,
        Task.EXTEND: plan.momentum,
        Task.SHORTEN: plan.landscape.origin.gradient,
    }
    return [task for task in Task if needs.get(task, True) is not None]
