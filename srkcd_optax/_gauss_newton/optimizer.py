"""SRKCD in the Gauss-Newton metric."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import replicas
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine.counters import saturating_add
from srkcd_optax._gauss_newton import chain, metric, scaling, schedule, stages
from srkcd_optax._gauss_newton.residuals import Residuals, flatten, unflatten
from srkcd_optax._gauss_newton.state import GaussNewtonState
from srkcd_optax._stages import trees

POWER, WIDE_POWER = 0.5, 0.25  # p; the second is for fewer residuals than parameters


def srkcd_gauss_newton(
    total_steps: jax.typing.ArrayLike,
    *,
    max_stages: jax.typing.ArrayLike = 19,
    max_entries: int | None = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD for sums of squares, such as PINNs and curve fits, without a learning rate.

    An update factors the shifted Gauss-Newton matrix once, and runs Chebyshev stages on the true
    residuals in that metric while the loss falls. It never raises the loss of the batch that it
    is given, and never returns NaN. Scaling the residuals does not change the iterates. The
    paper's convergence proof does not cover it.

    `update` is called as `srkcd`'s is, and `value_fn` must return the result of a
    `least_squares`. Of the incoming gradient it reads only the zeros, which freeze entries, and
    the leaves' first sizes. So clipping or decay before it in a chain has no effect, and it warns
    of that. Make a penalty one more term.

    With N residuals and P parameters, an update takes about N P min(N, P) multiplications.

    Args:
      total_steps: the updates that the run will make. Over the last 30%, they aim at less and
        less of the residuals, which averages over batches. Further updates aim at a tenth.
      max_stages: the most stages of an update. 1 is Levenberg-Marquardt.
      max_entries: it refuses a problem that needs a larger matrix, of min(N, P) × P entries. None
        means 2²⁸, which is 1 GB in float32.
      has_aux: as in `srkcd`.
      axis_name: as in `srkcd`.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      >>> import jax, jax.numpy as jnp, optax, srkcd_optax as so
      >>> loss = so.least_squares(lambda w, t: w[0] * jnp.exp(-w[1] * t) - 5 * jnp.exp(-t / 4))
      >>> tx = so.srkcd_gauss_newton(20)
      >>> @jax.jit
      ... def step(w, state, batch):
      ...     grads = jax.grad(loss)(w, batch)
      ...     updates, state = tx.update(grads, state, w, grad=grads, value_fn=loss, batch=batch)
      ...     return optax.apply_updates(w, updates), state
      >>> w, state = jnp.ones(2), tx.init(jnp.ones(2))
      >>> for _ in range(20):
      ...     w, state = step(w, state, jnp.arange(10.0))
      >>> [round(float(c), 4) for c in w]
      [5.0, 0.25]
    """
    hyper.check_horizon(total_steps)
    hyper.check_stages(max_stages, "max_stages")
    hyper.check_sizes(max_entries=max_entries)

    def init_fn(params: optax.Params) -> GaussNewtonState:
        zero = functools.partial(jnp.zeros, (), jnp.int32)
        return GaussNewtonState(
            count=zero(),
            stages=zero(),
            gradient_evaluations=zero(),
            residual_evaluations=zero(),
            jacobian_evaluations=zero(),
            rejections=zero(),
            skipped=zero(),
            radius=jnp.asarray(schedule.FIRST_RADIUS, trees.scalar_dtype(params)),
            streak=zero(),
            sizes=trees.working_zeros(params),
            columns=trees.working_zeros(params),
        )

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, GaussNewtonState]:
        objective = Objective(updates, params, extra_args, has_aux=has_aux, axis_name=axis_name)
        residuals, leaves = Residuals(objective, axis_name), objective.leaves
        metric.check_size(residuals, axis_name, max_entries)
        chain.warn_if_ignored(updates, leaves, extra_args)
        count = saturating_add(state.count, 1)
        if not residuals.columns:
            return objective.as_updates(objective.start), state._replace(count=count)

        most = jnp.int32(hyper.stages_at(max_stages, state.count))
        horizon = hyper.non_negative_at("total_steps", total_steps, 0, objective.dtype)
        sizes, columns = (
            leaves.vector(x, "The optimizer's state") for x in (state.sizes, state.columns)
        )
        old = _Learnt(sizes, columns, schedule.Trust(state.radius, state.streak))
        share = schedule.share(old.trust, state.count, horizon, residuals.is_wide)
        step = _step(objective, residuals, old, most, share)
        evaluations, sweeps = step.stages + 1, min(max(residuals.widths), residuals.columns)
        return objective.as_updates(residuals.rounded(step.move)), GaussNewtonState(
            count=count,
            stages=step.stages,
            gradient_evaluations=saturating_add(
                state.gradient_evaluations, 1 + sweeps + evaluations
            ),
            residual_evaluations=saturating_add(state.residual_evaluations, evaluations),
            jacobian_evaluations=saturating_add(state.jacobian_evaluations, 1),
            rejections=saturating_add(state.rejections, step.rejected),
            skipped=saturating_add(state.skipped, step.skipped),
            radius=step.learnt.trust.radius,
            streak=step.learnt.trust.streak,
            sizes=leaves.as_state(step.learnt.sizes, state.sizes),
            columns=leaves.as_state(step.learnt.columns, state.columns),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


class _Learnt(NamedTuple):
    sizes: Vector
    columns: Vector
    trust: schedule.Trust


class _Step(NamedTuple):
    move: jax.Array
    learnt: _Learnt
    stages: jax.Array
    rejected: jax.Array
    skipped: jax.Array


def _step(
    objective: Objective, residuals: Residuals, old: _Learnt, most: jax.Array, share: jax.Array
) -> _Step:
    """The written algorithm. Moves are over the sizes, and residuals over `unit`."""
    axis_name, gradient = residuals.axis_name, flatten(objective.incoming, objective.dtype)
    sizes = scaling.advance_sizes(old.sizes, objective)
    sigma, origin = scaling.flat_sizes(sizes, gradient), jnp.zeros_like(gradient)
    first = residuals.at(origin)
    # Over `length` the loss is about 1, and over `unit` no square of the Jacobian overflows.
    length = trees.invertible(replicas.mean(trees.norm(first), axis_name))
    unit = trees.invertible(jnp.maximum(length, trees.norm(sigma * gradient) / length))

    def gaps_at(move: jax.Array) -> jax.Array:
        return (residuals.at(sigma * move) - (1 - share) * first) / unit

    def loss_of(found: jax.Array) -> jax.Array:
        return replicas.mean(jnp.sum((found * (unit / length)) ** 2), axis_name)

    gaps = (first - (1 - share) * first) / unit
    start = stages.Point(origin, loss_of(gaps), jnp.int32(0))
    jacobian = metric.linearise(residuals, sigma / unit, axis_name)
    squares = jacobian.squared_columns
    usable = jnp.isfinite(start.loss + jnp.sum(squares)) & jnp.all(jnp.isfinite(gradient))
    power = WIDE_POWER if residuals.is_wide else POWER
    columns, diagonal = scaling.advance_columns(flatten(old.columns, sigma.dtype), squares, power)
    entries = jnp.sum(diagonal > 0).astype(gradient.dtype)
    can_move = usable & (entries > 0)

    misfit = length / unit * jnp.sqrt(start.loss / entries) / share
    factored = metric.Metric(jacobian, diagonal, schedule.shift(old.trust, misfit))
    allowed = jnp.where(can_move & factored.is_factored, most, 0)
    best, taken = stages.run(gaps_at, loss_of, factored, start, gaps, allowed)
    trust = schedule.advance(old.trust, misfit, factored.shift, best.stages, most, power)

    new = _Learnt(sizes, unflatten(columns, objective.start), trust)
    learnt = trees.select(can_move, new, old)
    moves = best.stages > 0
    return _Step(jnp.where(moves, sigma * best.move, 0), learnt, taken, can_move & ~moves, ~usable)
