"""One step of `srkcd_kronecker`, before momentum: through the engine, or one plain stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import curvature, engine, gauges, landscape, ledger, rounding, trust
from srkcd_optax._control.checked_step import Size, size
from srkcd_optax._control.course import Course
from srkcd_optax._control.curvature import Tracker
from srkcd_optax._control.ledger import Ledger
from srkcd_optax._control.plan import Plan
from srkcd_optax._stages import trees

_EARLY_STEPS = 30  # all are measured, because the metric changes fast
_EARLY_FALL, _FALL = 0.7, 0.2
FIRST_TRUST, _GROW = 0.2, 1.1


class Books(NamedTuple):
    """The parts of the state that a step changes."""

    ledger: Ledger
    tracker: Tracker
    trust: jax.Array


class Stride(NamedTuple):
    """A step, a way back or zero, as in `engine.Outcome`, and whether it saw the loss."""

    move: Vector
    accepted: jax.Array
    sampled: jax.Array
    books: Books


def _measures(books: Books) -> jax.Array:
    count = books.ledger.count
    return curvature.is_due(books.tracker, count) | (count < _EARLY_STEPS)


def _plain_size(course: Course, books: Books) -> Size:
    sharpness = jax.lax.stop_gradient(books.tracker.curvature) / course.slope.steepness
    return size(course.limits, jnp.ones_like(sharpness), sharpness)


@jax.jit
def needs_engine(course: Course, books: Books) -> jax.Array:
    step_size, stages, _ = _plain_size(course, books)
    return _measures(books) | course.fresh | ~(course.slope.sound & (stages == 1) & (step_size > 0))


@jax.jit
def plain(course: Course, books: Books, cost: int) -> Stride:
    step_size, yes = _plain_size(course, books).step_size, jnp.array(True)
    books = Books(
        ledger.advance(
            books.ledger, 1, cost, ~yes, trees.invertible(step_size / course.slope.steepness)
        ),
        books.tracker._replace(unmeasured=books.tracker.unmeasured + cost),
        jnp.minimum(_GROW * books.trust, 1),
    )
    return Stride(trees.scale(-step_size, course.slope.direction), yes, ~yes, books)


@jax.jit
def plan(origin: Origin, course: Course, books: Books) -> Plan:
    count, measures = books.ledger.count, _measures(books)
    surface = landscape.build(origin, course.slope.metric, books.tracker.curvature)
    estimate = curvature.recall(books.tracker, surface)
    # Each batch has sharp directions of its own, and its gradient lies along them.
    mixed = trees.add_scaled(estimate.probe, -trees.ratio(1, surface.steepness), surface.gradient)
    mixed, length = gauges.unit(mixed)
    probe = trees.select(measures & (length > 0) & (length < jnp.inf), mixed, estimate.probe)
    step_size = course.limits.step_size * (surface.unit / course.slope.steepness)
    return Plan(
        surface,
        course.limits._replace(step_size=step_size),
        estimate._replace(probe=probe),
        iterations=curvature.iterations(estimate, measures),
        fall=jnp.where(count < _EARLY_STEPS, _EARLY_FALL, _FALL).astype(step_size.dtype),
        measures_rounding=measures & rounding.is_due(count),
        last_move=course.last_move,
        seed=count,
        wanted=needs_engine(course, books),
        checks_end=course.fresh,
        longest_probe=course.longest_probe,
    )


@jax.jit
def checked(plan: Plan, outcome: engine.Outcome, books: Books) -> Stride:
    books = Books(
        engine.next_ledger(books.ledger, outcome),
        engine.next_tracker(books.tracker, plan, outcome),
        trust.advance(books.trust, outcome, _GROW, 1.0),
    )
    return Stride(
        outcome.move, outcome.accepted, outcome.gradients > plan.landscape.origin.cost, books
    )
