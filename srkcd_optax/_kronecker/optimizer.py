"""SRKCD with a Kronecker-factored preconditioner."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from srkcd_optax._calling import constraint
from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling import scales as scaling
from srkcd_optax._calling.call import Call, Origin
from srkcd_optax._calling.leaves import Leaves, Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._engine import counters
from srkcd_optax._kronecker import (
    aftermath,
    descent,
    drift,
    fit,
    perturbation,
    preconditioner,
    secant,
    step,
)
from srkcd_optax._kronecker import momentum as nesterov
from srkcd_optax._kronecker.descent import Descent, Settings
from srkcd_optax._kronecker.rotation import Rotation
from srkcd_optax._kronecker.state import VECTORS, KroneckerState, Parts, load, migrated, store
from srkcd_optax._stages import loops, trees


def srkcd_kronecker(
    total_steps: jax.typing.ArrayLike,
    *,
    damping: jax.typing.ArrayLike = 2.0,
    max_stages: jax.typing.ArrayLike = 4,
    momentum: jax.typing.ArrayLike = 0.97,
    exponent: jax.typing.ArrayLike = 0.75,
    radius: hyper.ScalarOrSchedule = 0.01,
    max_side: int | None = None,
    rank: int | None = None,
    stacked: bool | None = None,
    project: constraint.Projection | None = None,
    scales: Any = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD for stiff networks, such as PINNs, without a learning rate.

    It preconditions the gradient in the eigenvectors of each layer's rows and columns,
    as SOAP does, and on a small network along some directions across all layers too.
    A step moves the leaves by a share of their own sizes, with as many stages as the
    measured curvature needs, and Nesterov's momentum is added. The steps shrink to a
    thousandth over the run. Scaling the loss does not change them.

    The defaults are meant for every problem. The paper's convergence proof does not
    cover this method.

    `update` is called as `srkcd`'s is, and needs nothing but gradients. Watch
    `step_size` in the state: while it is 0, the optimizer cannot move.

    The state holds six copies of the parameters, two square matrices for each rotated
    axis, and `rank + 32` more copies if `rank` is not 0.

    Args:
      total_steps: the updates that the run will make. Further ones are safe, but short.
      damping: as in `srkcd`. Below 2, momentum can make a stable step unstable.
      max_stages: the most stages of a step.
      momentum: the weight on the past along a valley, below 1. Where steps cross the
        loss's contours, as under heavy noise, a power of it up to the fourth is used, and
        where curvature cuts them short, its cube root.
      exponent: the gradient is divided by this power of its variance. SOAP's is 0.5.
      radius: the usual move of a step before momentum, over the leaves' first sizes. A
        schedule serves for a warm-up, and the decay comes on top of it. At 0 nothing moves.
      max_side: a longer axis is not rotated. None means 1,024 for a model of up to 2¹⁹
        parameters, and 512 for a larger one.
      rank: the directions across layers. None means 192, or as many as keep their memory
        within 2²² numbers; that is none beyond 65,536 parameters.
      stacked: whether a leaf with three axes is a stack of matrices, each with bases of its
        own. None means only if a sibling fits as the stack's biases.
      project: as in `srkcd_adaptive`, for bounds on single entries of leaves that are not
        rotated, such as scalars. It must return the other leaves as they are.
      scales: as in `srkcd`: factors on the step.
      has_aux: as in `srkcd`.
      axis_name: as in `srkcd`.

    Returns:
      The transformation. Its update is added to `params`.

    Examples:
      >>> import jax, jax.numpy as jnp, optax, srkcd_optax as so
      >>> def loss(w, x):
      ...     return jnp.mean((jnp.polyval(w, x) - (x - 1) ** 2) ** 2)
      >>> tx = so.srkcd_kronecker(1000)
      >>> @jax.jit
      ... def step(w, state, x):
      ...     updates, state = tx.update(jax.grad(loss)(w, x), state, w, value_fn=loss, x=x)
      ...     return optax.apply_updates(w, updates), state
      >>> w, state = jnp.zeros(3), tx.init(jnp.zeros(3))
      >>> for x in jax.random.uniform(jax.random.key(0), (1000, 8)):
      ...     w, state = step(w, state, x)
      >>> [round(float(c), 3) for c in w]
      [1.0, -2.0, 1.0]
    """
    hyper.check_horizon(total_steps)
    hyper.check_non_negative("damping", damping)
    hyper.check_stages(max_stages, "max_stages")
    hyper.check_fraction("momentum", momentum, below_one=True)
    hyper.check_fraction("exponent", exponent)
    if not callable(radius):
        hyper.check_non_negative("radius", radius)
    hyper.check_sizes(max_side=max_side, rank=rank)
    if stacked is not None:
        hyper.check_switches(stacked=stacked)
    constraint.check(project)
    scaling.check(scales)
    options = fit.Options(max_side, rank, stacked)
    objective_of = functools.partial(
        Objective, has_aux=has_aux, axis_name=axis_name, project=project, scales=scales
    )

    def init_fn(params: optax.Params) -> KroneckerState:
        leaves, dtype = Leaves(params, params).described, trees.scalar_dtype(params)
        parts = Parts(
            counters.start(params),
            trees.working_zeros(params),
            preconditioner.start(params, leaves, fit.new_layout(leaves, options), rank),
            nesterov.start(params),
            curvature=jnp.zeros((), dtype),
            span=jnp.zeros((), dtype),
            usual_length=jnp.zeros((), dtype),
            aftermath=aftermath.start(params),
            losses=drift.start(dtype),
        )
        return store(parts)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, KroneckerState]:
        objective = objective_of(updates, params, extra_args)
        layout = fit.layout_of(state, objective, options)
        state = migrated(state, trees.size(objective.start))
        stacks = fit.bundled(layout, objective.leaves.described, state)
        call = Call(objective, state, VECTORS, stacks)
        rotation = Rotation([], layout, call.bundles)
        stages = hyper.stages_at(max_stages, state.count)
        given = (total_steps, damping, stages, momentum, exponent, radius)
        named = zip(Settings._fields, given, strict=True)
        settings = Settings(
            *(hyper.non_negative_at(*x, state.count, objective.dtype) for x in named)
        )

        origin, parts = call.origin, load(call.state)
        way, parts = descent.find(origin, parts, rotation, settings, call.factors)
        sample = call.sampler(way.finite)
        measured = secant.run(sample, origin, way, parts)
        taken = step.run(sample, origin, way, measured, settings, parts.momentum.age)
        velocity = parts.momentum.velocity
        move, parts = _finish(origin, parts, way, measured, taken, settings.momentum)
        move = call.confine(move)
        seen = aftermath.advance(parts.aftermath, origin.params, velocity, move)
        return call.result(move, store(parts._replace(aftermath=seen)))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


@jax.jit
def _finish(
    origin: Origin,
    parts: Parts,
    way: Descent,
    measured: secant.Secant,
    last: step.Step,
    usual_weight: jax.Array,
) -> tuple[Vector, Parts]:
    """Adds the momentum to the step, or else takes the way back, if any."""
    taken = (last.step_size > 0) & ~last.failed
    weight = nesterov.weight(parts.momentum, usual_weight, way.cosine, last.by_radius)
    # Or the velocity would coast on at the end of a run, with no steps left to correct it.
    weight, may_grow = jnp.where(way.lags, 0, way.fading * weight), last.by_radius & ~way.lags
    # One failed stage shows only that the curvature was out of date.
    waits = last.failed & ~measured.lost & (parts.counters.step_size > 0)
    move, momentum = nesterov.advance(
        parts.momentum, weight, last.move, taken, last.failed, may_grow, waits
    )
    # If the loss is not finite on the way back either, the batch is at fault and not the step.
    blameless = ~way.finite & (measured.retreat == 0)
    kept = trees.select(blameless, parts.momentum[1:], momentum[1:])
    momentum = nesterov.Momentum(momentum.velocity, *kept)
    move = trees.select(taken, move, trees.scale(-measured.retreat, parts.momentum.velocity))
    perturb = functools.partial(perturbation.add, way, weight, measured.span, parts.counters.count)
    move = loops.rarely(taken & ~last.by_radius, perturb, move)
    step_size = jnp.where(taken, trees.invertible(last.step_size / way.unit), 0)
    cost = origin.cost + measured.gradients + last.checked
    curvature = jnp.minimum(last.curvature * way.unit, jnp.finfo(way.unit.dtype).max)
    return move, parts._replace(
        counters=counters.advance(parts.counters, last.stages, cost, last.failed, step_size),
        momentum=momentum,
        span=measured.span,
        losses=drift.note(parts.losses, measured.loss),
        curvature=jnp.where(way.usable, curvature, parts.curvature),
    )
