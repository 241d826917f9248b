"""SRKCD in the Gauss-Newton metric."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine.counters import saturating_add
from srkcd_optax._gauss_newton import metric, record, update
from srkcd_optax._gauss_newton.incoming import read
from srkcd_optax._gauss_newton.residuals import Residuals
from srkcd_optax._gauss_newton.state import GaussNewtonState
from srkcd_optax._stages import trees


def srkcd_gauss_newton(
    total_steps: jax.typing.ArrayLike,
    *,
    max_stages: jax.typing.ArrayLike = 6,
    max_entries: int | None = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD for sums of squares, such as PINNs and curve fits, without a learning rate.

    An update factors the shifted Jacobian once, by QR, and Chebyshev stages give the directions
    for smaller shifts. It takes the longest step that gains enough, and the least loss only near
    the end of the run. It never raises the loss of the batch that it is given by more than its
    rounding, and never returns NaN. Scaling the residuals does not change the iterates. The
    paper's convergence proof does not cover it.

    `update` is called as `srkcd`'s is, and `value_fn` must return the result of a
    `least_squares`. What a chain has added to the gradient, such as weight decay, becomes part of
    that loss, and an entry that it has masked stays where it is. The residuals are evaluated
    with full precision in their products, unless `jax.default_matmul_precision` is set.

    With N residuals and P parameters, the factor takes about P min(N, 2P) min(N, P) products.

    Args:
      total_steps: the updates that the run will make. The last 30% bring the loss down, or
        average over noisy batches, so a run that is stopped before them ends less accurate.
      max_stages: the most evaluations of the residuals for each shift that is tried. With 1, a
        step is that of Levenberg-Marquardt.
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
            radius=jnp.ones((), trees.scalar_dtype(params)),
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
        sizes, last = (
            leaves.vector(x, "The optimizer's state") for x in (state.sizes, state.columns)
        )
        old, incoming = update.Memory(sizes, last, state.radius, state.streak), read(objective)
        with record.full_precision():
            step = update.run(objective, residuals, incoming, old, state.count, horizon, most)
        return objective.as_updates(leaves.rounded(step.move)), GaussNewtonState(
            count=count,
            stages=step.stages,
            gradient_evaluations=saturating_add(
                state.gradient_evaluations, 2 + step.sweeps + step.evaluations
            ),
            residual_evaluations=saturating_add(state.residual_evaluations, step.evaluations),
            jacobian_evaluations=saturating_add(state.jacobian_evaluations, 1),
            rejections=saturating_add(state.rejections, step.rejected),
            skipped=saturating_add(state.skipped, step.skipped),
            radius=step.memory.radius,
            streak=step.memory.streak,
            sizes=leaves.as_state(step.memory.sizes, state.sizes),
            columns=leaves.as_state(step.memory.last, state.columns),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
