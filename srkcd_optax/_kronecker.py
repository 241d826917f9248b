"""SRKCD in a Kronecker-factored metric."""

import functools
from typing import Any, NamedTuple

import jax
import optax

from srkcd_optax._calling import hyperparameters as hyper
from srkcd_optax._calling.call import Call, Origin
from srkcd_optax._calling.leaves import Leaves, Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._control import (
    curvature,
    engine,
    gauges,
    ledger,
    nesterov,
    pace,
    stride,
    trust,
)
from srkcd_optax._control.course import Course, Settings, chart
from srkcd_optax._control.parts import fields, read
from srkcd_optax._control.stride import Books, Stride
from srkcd_optax._control.whitening import blocks, learning
from srkcd_optax._control.whitening.rotation import Rotation
from srkcd_optax._stages import loops, trees

_VECTORS = ("probe", "mean_square", "scales", "last_gradient", "velocity", "last_move")
_MAX_SIDE = 512


class KroneckerState(NamedTuple):
    """State of `srkcd_kronecker`. Step sizes and curvatures are those in the metric.

    Attributes:
      count: the updates made.
      stages: the stages of the last step.
      gradient_evaluations: the total so far, the caller's gradients included.
      rejections: the updates so far whose first attempt failed.
      step_size: the length of the last step. It is 0 if the update could not take one.
      curvature: the estimate of the top curvature.
      unmeasured: the gradients spent since that was measured, or many if that is due.
      trust: a factor on the step, which a rejection or an alarm halves for a few steps.
      caution: another, which a surge of the gradient halves for a hundred or so.
      first_norm: of the parameters at the first step, or 1 if that is more.
      radius: the longest move of a plain gradient step.
      usual_length: the running mean of the logarithm of the preconditioned gradient's length.
      age: the steps since the momentum last restarted.
      promised: the slopes along the steps in `velocity`, summed as those are.
      alarms: the latest updates in a row that spoke for a restart; negative for a gentle climb.
      calm: the logarithm of the gradient's length in quiet times.
      floor: under `mean_square`.
      probe: the power iteration's vector. Its length is the move that rounding can hide.
      mean_square: of the gradient's changes, in the bases.
      scales: what the metric makes of that.
      last_gradient: in the bases.
      velocity: the weighted sum of the steps.
      last_move: the way here from a point where the loss was finite.
      bases: for every rotated axis, in one flat array.
      covariances: of the gradient's changes along those axes, likewise.
      directions: the sketch's, as rows.
      variances: along them.
      factors: by which the metric shrinks them.
      samples: for the next sketch.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    rejections: jax.Array
    step_size: jax.Array
    curvature: jax.Array
    unmeasured: jax.Array
    trust: jax.Array
    caution: jax.Array
    first_norm: jax.Array
    radius: jax.Array
    usual_length: jax.Array
    age: jax.Array
    promised: jax.Array
    alarms: jax.Array
    calm: jax.Array
    floor: jax.Array
    probe: optax.Params
    mean_square: optax.Params
    scales: optax.Params
    last_gradient: optax.Params
    velocity: optax.Params
    last_move: optax.Params
    bases: jax.Array
    covariances: jax.Array
    directions: jax.Array
    variances: jax.Array
    factors: jax.Array
    samples: jax.Array


def srkcd_kronecker(
    total_steps: jax.typing.ArrayLike,
    *,
    damping: jax.typing.ArrayLike = 2.0,
    max_stages: jax.typing.ArrayLike = 4,
    momentum: jax.typing.ArrayLike = 0.97,
    exponent: jax.typing.ArrayLike = 0.75,
    radius: jax.typing.ArrayLike = 0.01,
    max_side: int | None = None,
    rank: int | None = None,
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """SRKCD for stiff networks, such as PINNs, without a learning rate.

    It whitens the gradient in the eigenvectors of each layer's rows and columns, as
    SOAP does, and on a small network along some directions across all layers too. It
    measures curvature in that metric, takes several stages where they make the step
    much longer, and adds Nesterov's momentum, which it drops on signs of trouble. The
    steps shrink to a thousandth over the run. Scaling the loss does not change them.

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
      momentum: the usual weight on the past, below 1.
      exponent: the gradient is divided by this power of its variance. SOAP's is 0.5.
      radius: the usual move of a step before momentum, over the parameters' first norm.
      max_side: a longer axis is not rotated. None means 512.
      rank: the directions across layers. None means 192, or as many as keep their memory
        within 2²² numbers; that is none beyond 65,536 parameters.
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
    hyper.check_positive("radius", radius)
    hyper.check_sizes(max_side=max_side, rank=rank)
    side = _MAX_SIDE if max_side is None else max_side

    def init_fn(params: optax.Params) -> KroneckerState:
        leaves = Leaves(params, params).described
        parts = fields(*(part.start(params) for part in (ledger, curvature, pace, nesterov)))
        return KroneckerState(
            **(parts | learning.start(params, leaves, blocks.arrange(leaves, side), rank)),
            trust=stride.FIRST_TRUST * trust.start(params),
            last_move=trees.working_zeros(params),
        )

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, KroneckerState]:
        objective = Objective(updates, params, extra_args, has_aux=has_aux, axis_name=axis_name)
        call, leaves = Call(objective, state, _VECTORS), objective.leaves.described
        layout = blocks.arrange(leaves, side)
        learning.check_fit(state, leaves, layout, rank)
        stages = hyper.stages_at(max_stages, state.count)
        given = (total_steps, damping, stages, momentum, exponent, radius)
        named = zip(Settings._fields, given, strict=True)
        settings = Settings(*(hyper.non_negative_at(*x, 0, objective.dtype) for x in named))
        course, state = chart(call.origin, call.state, Rotation([], layout, call.bundles), settings)
        books = Books(read(ledger.Ledger, state), read(curvature.Tracker, state), state.trust)

        def check(books: Books) -> Stride:
            plan = stride.plan(call.origin, course, books)
            return stride.checked(plan, engine.run(call, plan), books)

        plain = functools.partial(stride.plain, course, cost=call.origin.cost)
        taken = loops.either(stride.needs_engine(course, books), check, plain, books)
        memory = read(nesterov.Memory, state)
        move, changes = _finish(call.origin, memory, course, taken)
        return call.result(move, state._replace(**changes))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


@jax.jit
def _finish(
    origin: Origin, memory: nesterov.Memory, course: Course, taken: Stride
) -> tuple[Vector, dict[str, Any]]:
    """The update, and the fields of the state that it changes."""
    books, step = taken.books, trees.scale(course.decay, taken.move)
    # Against a wall, momentum would add up steps that pass their checks by changing nothing.
    goes_on = taken.accepted & (~course.fresh | (books.ledger.step_size > 0))
    move, memory = nesterov.advance(memory, course.weight, step, origin.incoming, goes_on)

    def stirred(move: Vector) -> Vector:
        coasted = course.weight * gauges.length(memory.velocity)
        return trees.add(move, learning.stir(course.slope.metric, coasted, books.ledger.count))

    move = loops.when(course.throttled & goes_on, stirred, move)
    loss_seen = taken.sampled | (origin.loss != 0)
    trail = trees.select(loss_seen, move, trees.add(move, course.last_move))
    last_move = trees.select(taken.accepted, trail, course.last_move)
    changes = fields(books.ledger, books.tracker, memory) | {
        "trust": books.trust,
        "last_move": last_move,
    }
    return trees.select(taken.accepted, move, taken.move), changes
