"""The map from x to a move: the sketch, a scale for each entry, and the rotation."""

from typing import NamedTuple

import jax

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges
from srkcd_optax._control.whitening.rotation import Rotation
from srkcd_optax._control.whitening.sharding import left_to_the_compiler
from srkcd_optax._control.whitening.sketch import Sketch, shrink
from srkcd_optax._stages import trees

_JITTER = 10.0  # the top curvature over a typical one


class Whitening(NamedTuple):
    """A `Metric`. It moves only the entries where `free` is 1."""

    rotation: Rotation
    scales: Vector
    sketch: Sketch
    free: Vector

    def to_move(self, x: Vector) -> Vector:
        return left_to_the_compiler(_to_move, x)(self, x)

    def from_move(self, move: Vector) -> Vector:
        return left_to_the_compiler(_from_move, move)(self, move)

    def from_gradient(self, gradient: Vector) -> Vector:
        return left_to_the_compiler(_from_gradient, gradient)(self, gradient)

    def jitter(self, size: jax.Array, signs: Vector, params: Vector) -> Vector:
        """In proportion to the parameters. The flat directions' long moves would reach them all."""
        move = trees.multiply(signs, params)
        # A rotation spreads random signs evenly over its directions.
        spread = gauges.length(trees.divide(move, self.scales))
        return trees.scale(trees.ratio(_JITTER * size, spread), move)

    def precondition(self, rotated: Vector) -> Vector:
        """S Sᵀ times a gradient that is rotated already."""
        return self.to_move(left_to_the_compiler(_from_rotated, rotated)(self, rotated))


def _to_move(metric: Whitening, x: Vector) -> Vector:
    scaled = trees.multiply(shrink(metric.sketch, x), metric.scales)
    return trees.multiply(metric.rotation.back(scaled), metric.free)


def _from_move(metric: Whitening, move: Vector) -> Vector:
    scaled = trees.divide(metric.rotation.into(move), metric.scales)
    return shrink(metric.sketch, scaled, inverse=True)


def _from_gradient(metric: Whitening, gradient: Vector) -> Vector:
    return _from_rotated(metric, metric.rotation.into(trees.multiply(gradient, metric.free)))


def _from_rotated(metric: Whitening, gradient: Vector) -> Vector:
    return shrink(metric.sketch, trees.multiply(gradient, metric.scales))
