"""What an optimizer asks of the engine, and the record of the engine's progress."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine.checked_step import Limits, Look, Step
from srkcd_optax._engine.curvature import Estimate, Response
from srkcd_optax._engine.preconditioned import PreconditionedObjective


class Task(enum.IntEnum):
    """In order of priority."""

    STEP_BACK = 0
    CURVATURE = 1
    ROUNDING = 2
    RESPONSE = 3
    STAGE = 4
    EXTRAPOLATE = 5


class Sample(NamedTuple):
    """In a region, `clipped` tells whether x is not the one that was proposed."""

    x: Vector
    gradient: Vector
    loss: jax.Array
    clipped: jax.Array | None


class Extrapolation(Protocol):
    """An optimizer's way to lengthen a checked step, for one more gradient. It is a pytree."""

    @property
    def wanted(self) -> jax.Array:
        """Whether this update has one."""

    @property
    def radius(self) -> jax.Array:
        """The longest one that is trusted."""

    def propose(self, objective: PreconditionedObjective, estimate: Estimate, step: Step) -> Vector:
        """What to add to the step."""

    def judge(
        self, objective: PreconditionedObjective, estimate: Estimate, step: Step, end: Sample
    ) -> tuple[jax.Array, jax.Array]:
        """Whether to keep it, and the next radius."""


class Plan(NamedTuple):
    """What an optimizer asks of the engine.

    Attributes:
      objective: the loss, in the optimizer's preconditioner.
      limits: on the step.
      estimate: of curvature, to start from.
      iterations: the gradients to spend on improving it.
      fall: how far it follows a lower measurement.
      measures_rounding: whether to do so before the step, and not only after a rejection.
      last_move: the way here from a point where the loss was finite.
      seed: for random directions.
      measures_response: whether to measure a `Response`; None for never.
      momentum: to extend the step with, if any.
      wanted: if not, no gradient is spent. Under `vmap`, both sides of a `cond` run.
    """

    objective: PreconditionedObjective
    limits: Limits
    estimate: Estimate
    iterations: jax.Array
    fall: Any
    measures_rounding: jax.Array
    last_move: Vector
    seed: jax.Array
    measures_response: jax.Array | None = None
    momentum: Extrapolation | None = None
    wanted: Any = True


class Search(NamedTuple):
    """The engine's progress. `agenda` has the gradients that each task has left."""

    agenda: jax.Array
    gradients: jax.Array
    estimate: Estimate
    span: jax.Array  # of the difference that is being taken
    look: Look  # the power iteration's latest
    step: Step
    share: jax.Array  # of the planned step size, for the current attempt
    failures: jax.Array
    accepted: jax.Array
    origin_finite: jax.Array  # known to be
    stepped_back: jax.Array
    rounding_measured: jax.Array
    radius: jax.Array
    response: Response | None


def agenda(gradients: Mapping[Task, Any]) -> jax.Array:
    return jnp.stack([jnp.asarray(gradients.get(task, 0)).astype(jnp.int32) for task in Task])


def possible(plan: Plan) -> list[Task]:
    needs = {Task.RESPONSE: plan.measures_response, Task.EXTRAPOLATE: plan.momentum}
    return [task for task in Task if needs.get(task, True) is not None]
