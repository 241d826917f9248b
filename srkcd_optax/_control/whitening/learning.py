"""When the metric learns what, from the differences of successive gradients.

Such a difference is batch noise, whose covariance resembles the Hessian, plus the Hessian
times the last move. The mean gradient drops out. Only its direction counts, so no square
overflows and no steep start is remembered.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Leaf, Vector
from srkcd_optax._control import curvature, gauges
from srkcd_optax._control.parts import fields, read
from srkcd_optax._control.whitening import eigenbases, sketch
from srkcd_optax._control.whitening.blocks import Layout
from srkcd_optax._control.whitening.eigenbases import Statistics
from srkcd_optax._control.whitening.metric import Whitening
from srkcd_optax._control.whitening.rotation import Rotation
from srkcd_optax._control.whitening.sharding import left_to_the_compiler
from srkcd_optax._control.whitening.sketch import Sketch
from srkcd_optax._stages import directions, loops, trees

_EARLY = 4 * sketch.BATCH  # updates in which the statistics change too fast to hold still
_FIRST_TURN, _EARLY_INTERVAL = 10, 8
_INTERVAL = 16  # between later turns, if no sketch sets it
_STIR = 0.25  # of the momentum's move


class Frame(NamedTuple):
    """The fields of the state that turn with the bases. The curvature's probe is one."""

    scales: Vector
    last_gradient: Vector
    probe: Vector


class Knowledge(NamedTuple):
    statistics: Statistics
    sketch: Sketch
    frame: Frame


def start(params: Any, leaves: Sequence[Leaf], layout: Layout, rank: int | None) -> dict[str, Any]:
    statistics = eigenbases.start(params, layout)
    scales, last_gradient, probe = (trees.working_zeros(params) for _ in Frame._fields)
    frame = Frame(jax.tree.map(jnp.ones_like, scales), last_gradient, probe)
    return fields(statistics, sketch.start(leaves, rank, trees.scalar_dtype(params)), frame)


def check_fit(state: Any, leaves: Sequence[Leaf], layout: Layout, rank: int | None) -> None:
    rows, _ = sketch.shapes(leaves, rank)
    if state.bases.shape != (layout.size,) or state.directions.shape != rows:
        raise ValueError(
            "The state of srkcd_kronecker was made for other parameters, or with another "
            "max_side or rank. Give init None for every leaf whose gradient is None, and "
            "build the optimizer with the same options."
        )


def advance(
    state: Any, rotation: Rotation, gradient: Vector, exponent: jax.Array, ending: jax.Array
) -> tuple[Any, Vector]:
    """Learns from a gradient, and returns it in the new bases too.

    When a run is `ending`, the scales do not depend on the gradient that they are applied
    to. Under skewed noise, that would bias the result.
    """
    known = Knowledge(read(Statistics, state), read(Sketch, state), read(Frame, state))
    learn = left_to_the_compiler(_learn, (known, gradient))
    known, rotated = learn(known, rotation, gradient, state.count, exponent, ending)
    if known.sketch.is_kept:  # its first directions change the curvature beyond recognition
        first = state.count == _EARLY + sketch.BATCH
        state = state._replace(**fields(curvature.forget(read(curvature.Tracker, state), first)))
    return state._replace(**fields(*known)), rotated


def metric(state: Any, rotation: Rotation, origin: Origin) -> Whitening:
    """It holds still an entry that the chain has zeroed, or that has never had a gradient."""

    def moves(incoming: jax.Array, own: jax.Array, velocity: jax.Array) -> jax.Array:
        return ((incoming != 0) | ((own == 0) & (velocity != 0))).astype(incoming.dtype)

    own = origin.incoming if origin.gradient is None else origin.gradient
    free = jax.tree.map(moves, origin.incoming, own, state.velocity)
    return Whitening(_at(rotation, state.bases), state.scales, read(Sketch, state), free)


def stir(whitening: Whitening, coasted: jax.Array, seed: jax.Array) -> Vector:
    """A random move, to go with one of length `coasted`.

    Without noise, a stiff direction that has converged shows no variance. The metric would
    take it for flat, and its curvature would then shorten every step.
    """
    move = stop_gradient(whitening.to_move(directions.signs_like(seed, whitening.scales)))
    return trees.scale(trees.ratio(_STIR * coasted, gauges.length(move)), move)


def _at(rotation: Rotation, bases: jax.Array) -> Rotation:
    return rotation.using(rotation.layout.unflatten(bases))


def _learn(
    known: Knowledge,
    rotation: Rotation,
    gradient: Vector,
    count: jax.Array,
    exponent: jax.Array,
    ending: jax.Array,
) -> tuple[Knowledge, Vector]:
    early, sketched = count < _EARLY, known.sketch.is_kept
    due = jnp.where(
        early,
        (count >= _FIRST_TURN) & ((count - _FIRST_TURN) % _EARLY_INTERVAL == 0),
        count % (sketch.BATCH if sketched else _INTERVAL) == 0,
    )
    statistics, sketches, frame = loops.rarely(
        due, lambda known: _turn(known, rotation, exponent, count > _EARLY), stop_gradient(known)
    )
    rotated = _at(rotation, statistics.bases).into(gradient)
    change, length = gauges.unit(trees.subtract(rotated, frame.last_gradient))
    valid = (length > 0) & (length < jnp.inf)
    change = trees.select(valid, change, trees.zeros_like(change))
    statistics = eigenbases.learn(statistics, rotation, change, valid, count)
    # The sketch's directions are only right for the scales that they were found with.
    still = ~early & (ending | sketched)
    scales = trees.select(still, frame.scales, eigenbases.scales(statistics, exponent))
    finite = jnp.isfinite(trees.largest(rotated))
    last_gradient = trees.select(finite, stop_gradient(rotated), frame.last_gradient)
    sketches = sketch.note(sketches, trees.multiply(change, scales), count)
    return Knowledge(statistics, sketches, Frame(scales, last_gradient, frame.probe)), rotated


def _turn(known: Knowledge, rotation: Rotation, exponent: jax.Array, renews: Any) -> Knowledge:
    statistics, sketches, old = known
    statistics, change = eigenbases.turn(statistics, _at(rotation, statistics.bases))
    scales = eigenbases.scales(statistics, exponent)

    def carry(vector: Vector) -> Vector:
        return trees.multiply(change.into(trees.divide(vector, old.scales)), scales)

    if sketches.is_kept:
        sketches = loops.rarely(renews, lambda s: sketch.renew(s, carry, scales), sketches)
    frame = Frame(scales, change.into(old.last_gradient), change.into(old.probe))
    return Knowledge(statistics, sketches, frame)
