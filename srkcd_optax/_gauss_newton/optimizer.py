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
from srkcd_optax._gauss_newton import chain, metric, record, scaling, schedule, stages
from srkcd_optax._gauss_newton.chain import Gaps
from srkcd_optax._gauss_newton.incoming import Incoming, explain, read
from srkcd_optax._gauss_newton.residuals import Residuals, flatten, unflatten, unflatten_each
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
    `least_squares`. What a chain has added to the gradient, such as weight decay, becomes part of
    that loss, and an entry that it has masked stays where it is. The residuals are evaluated
    with full precision in their products, unless `jax.default_matmul_precision` is set.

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
        metric.check_size(residuals, max_entries)
        count = saturating_add(state.count, 1)
        if not (residuals.columns and residuals.rows):
            return leaves.as_updates(trees.zeros_like(objective.start)), state._replace(count=count)

        most = jnp.int32(hyper.stages_at(max_stages, state.count))
        horizon = hyper.non_negative_at("total_steps", total_steps, 0, objective.dtype)
        sizes, columns = (
            leaves.vector(x, "The optimizer's state") for x in (state.sizes, state.columns)
        )
        old = _Learnt(sizes, columns, schedule.Trust(state.radius, state.streak))
        share = schedule.share(old.trust, state.count, horizon, residuals.is_wide)
        incoming = read(objective)
        with record.full_precision():
            step = _step(objective, residuals, incoming, old, most, share)
        evaluations, sweeps = step.stages + 1, min(residuals.widest, residuals.columns)
        return objective.as_updates(leaves.rounded(step.move)), GaussNewtonState(
            count=count,
            stages=step.stages,
            gradient_evaluations=saturating_add(
                state.gradient_evaluations, 2 + sweeps + evaluations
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
    move: Vector
    learnt: _Learnt
    stages: jax.Array
    rejected: jax.Array
    skipped: jax.Array


def _step(
    objective: Objective,
    residuals: Residuals,
    incoming: Incoming,
    old: _Learnt,
    most: jax.Array,
    share: jax.Array,
) -> _Step:
    """The written algorithm. Moves are over the sizes, and residuals over `unit`."""
    axis_name, (first, pull) = residuals.axis_name, residuals.at_start
    root = replicas.mean(trees.norm(first), axis_name)
    length = trees.invertible(root)
    # The gradient over `length`, which neither overflows nor underflows.
    slope = jnp.where(incoming.free, 2 * replicas.mean(pull(first / length), axis_name), 0)
    sizes = scaling.advance_sizes(old.sizes, objective, unflatten(slope, objective.start))
    sigma = jnp.where(incoming.free, scaling.flat_sizes(sizes, slope.dtype), 0)
    had_rest, stored = old.trust.streak < 0, flatten(old.columns, slope.dtype)
    added = explain(incoming, length * slope, sigma, had_rest)
    guess = chain.review(added, incoming.update, sigma, jnp.sign(stored), old.trust)
    radius = jnp.where(guess.steers, guess.radius, old.trust.radius)
    share, before = share * added.share, schedule.Trust(radius, jnp.maximum(old.trust.streak, 0))
    rows, aim = chain.rows(added, incoming.params, sigma, guess.radius)

    # Over `whole` the loss is about 1, and over `unit` no square of the Jacobian overflows.
    penalty = trees.norm(aim)
    whole = trees.invertible(jnp.where(root + penalty == 0, 1, jnp.hypot(root, penalty)))
    steepest = trees.norm(sigma * slope * (length / whole))
    unit = trees.invertible(jnp.maximum(whole, steepest))
    rows, aim = rows / unit, aim / unit

    def gaps_of(found: jax.Array, move: jax.Array) -> Gaps:
        return Gaps((found - (1 - share) * first) / unit, share * aim + rows * move)

    def gaps_at(move: jax.Array) -> Gaps:
        return gaps_of(residuals.at(sigma * move), move)

    def loss_of(gaps: Gaps) -> jax.Array:
        own, others = (jnp.sum((x * (unit / whole)) ** 2) for x in gaps)
        return replicas.mean(own, axis_name) + others

    origin = jnp.zeros_like(slope)
    gaps = gaps_of(first, origin)
    start = stages.Point(origin, loss_of(gaps), jnp.int32(0))
    jacobian = metric.linearise(residuals, sigma / unit)
    squares = jacobian.squared_columns + rows**2
    usable = jnp.isfinite(start.loss + jnp.sum(squares)) & jnp.all(jnp.isfinite(incoming.update))
    power = WIDE_POWER if residuals.is_wide else POWER
    columns, diagonal = scaling.advance_columns(jnp.abs(stored), squares, power)
    entries = jnp.sum(diagonal > 0).astype(slope.dtype)
    can_move = usable & (entries > 0) & ((steepest > 0) | (penalty > 0))

    misfit = whole / unit * jnp.sqrt(start.loss / entries) / share
    factored = metric.Metric(jacobian, rows, diagonal, schedule.shift(before, misfit))
    allowed = jnp.where(can_move & factored.is_factored, most, 0)
    best, taken = stages.run(gaps_at, loss_of, factored, start, gaps, allowed)
    trust = schedule.advance(before, misfit, factored.shift, best.stages, most, power)

    moves = best.stages > 0
    trust = schedule.Trust(
        jnp.where(guess.steers & moves, radius, trust.radius),
        jnp.where(guess.steers | (had_rest & added.clipped), -1, trust.streak),
    )
    columns = jnp.where(guess.steers & (best.move < 0), -columns, columns)
    flats = [jnp.where(moves, sigma * best.move, 0), flatten(sizes, slope.dtype), columns]
    move, *vectors = unflatten_each(flats, objective.start)
    learnt = trees.select(can_move, _Learnt(vectors[0], vectors[1], trust), old)
    return _Step(move, learnt, taken, can_move & ~moves, ~usable)
