"""The paper's method, one stage per update."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.leaves import Leaves
from srkcd_optax._stages import trees
from srkcd_optax._stages.stepper import next_increment

Batch = TypeVar("Batch")


class StagewiseState(NamedTuple):
    """State of `srkcd_stagewise`.

    Attributes:
      count: the whole steps taken, which schedules are read at.
      stage: the stages done in the current step. At 0, a new batch is due.
      increment: the last stage's update, in at least float32; zero between steps.
    """

    count: jax.Array  # type: ignore[assignment]
    stage: jax.Array
    increment: optax.Updates


def srkcd_stagewise(
    learning_rate: hyper.ScalarOrSchedule,
    stages: hyper.ScalarOrSchedule = 5,
    damping: jax.typing.ArrayLike = 0.01,
) -> optax.GradientTransformation:
    """SRKCD for trainers that cannot hand the loss to the optimizer.

    Each update is one stage, v_j = -ν_j v_{j-1} - μ_j α g, so the caller must use
    the same batch and random key for `stages` updates in a row; `repeat_batches`
    does that. After every `stages` updates the parameters equal those of `srkcd`.
    Anything else in an `optax.chain` runs once a stage.

    Args:
      learning_rate: as in `srkcd`. A schedule advances once a step, not once a stage.
      stages: as in `srkcd`.
      damping: as in `srkcd`.

    Returns:
      The transformation. Its update is added to the parameters.

    Examples:
      >>> import jax.numpy as jnp, optax, srkcd_optax as so
      >>> tx = so.srkcd_stagewise(0.4, stages=5)
      >>> w = jnp.ones(2)
      >>> state = tx.init(w)
      >>> for curvature in so.repeat_batches([jnp.array([1.0, 100.0])], 5):
      ...     updates, state = tx.update(curvature * w, state)
      ...     w = optax.apply_updates(w, updates)
      >>> [round(float(x), 2) for x in w], int(state.count)
      ([0.63, 0.14], 1)
    """
    hyper.check_chebyshev(learning_rate, stages, damping)

    def init_fn(params: optax.Params) -> StagewiseState:
        return StagewiseState(
            count=jnp.zeros((), jnp.int32),
            stage=jnp.zeros((), jnp.int32),
            increment=trees.working_zeros(params),
        )

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, StagewiseState]:
        del extra_args  # NNX and Optimistix pass them whether or not they are wanted
        leaves = Leaves(updates if params is None else params, updates)
        gradient = leaves.vector(updates, "The gradient passed to update")
        count, dtype = state.count, trees.scalar_dtype(gradient)
        stage, stage_count = state.stage + 1, hyper.stages_at(stages, count)
        increment = next_increment(
            leaves.vector(state.increment, "The optimizer's state"),
            gradient,
            stage,
            stage_count,
            hyper.non_negative_at("damping", damping, count, dtype),
            hyper.non_negative_at("learning_rate", learning_rate, count, dtype),
        )
        finished = stage >= stage_count
        kept = trees.select(finished, trees.zeros_like(increment), increment)
        return leaves.as_updates(increment), StagewiseState(
            count=jnp.where(finished, optax.safe_increment(count), count),
            stage=jnp.where(finished, 0, stage),
            increment=leaves.as_state(kept, state.increment),
        )

    return optax.GradientTransformation(init_fn, update_fn)


def repeat_batches(
    batches: Iterable[Batch], stages: hyper.ScalarOrSchedule, *, first_step: int = 0
) -> Iterator[Batch]:
    """Yields each batch once for every stage of `srkcd_stagewise`.

    Args:
      batches: any iterable, read lazily. Put the step's random key in the batch.
      stages: the optimizer's stage count or stage schedule.
      first_step: the step that a schedule is read at for the first batch. Pass the
        state's `count` for a later epoch or a restored run.

    Examples:
      >>> list(repeat_batches("ab", 3))
      ['a', 'a', 'a', 'b', 'b', 'b']
    """
    if not callable(stages):
        hyper.check_stages(stages)
    return itertools.chain.from_iterable(
        itertools.repeat(batch, int(hyper.stages_at(stages, step)))
        for step, batch in enumerate(batches, int(first_step))
    )
