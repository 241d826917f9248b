"""One update's loss surface, in the variables that a metric sets."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._control import gauges
from srkcd_optax._stages import trees

_SHORTEST_STEP = 2.0**-40  # that the unit follows: it keeps curvature in range at a minimum


class Metric(Protocol):
    """A linear map S from x to a move of the parameters. It must be a pytree.

    Plain descent in x is descent preconditioned by S Sᵀ, so nothing that works on a
    landscape needs to know about preconditioning.
    """

    def to_move(self, x: Vector) -> Vector:
        """S x."""

    def from_move(self, move: Vector) -> Vector:
        """S⁻¹ move."""

    def from_gradient(self, gradient: Vector) -> Vector:
        """Sᵀ gradient."""

    def jitter(self, size: jax.Array, signs: Vector, params: Vector) -> Vector:
        """A move of every parameter, of about `size` along each stiff direction of x."""


class Landscape(NamedTuple):
    """The loss divided by `unit`, as a function of x.

    Attributes:
      origin: the point x = 0.
      metric: maps x to moves.
      unit: a power of two near the gradient's size, so that no square overflows.
      gradient: the stage gradient at x = 0.
      steepness: its length.
      usable: whether it is finite, and the loss's own gradient too.
    """

    origin: Origin
    metric: Metric
    unit: jax.Array
    gradient: Vector
    steepness: jax.Array
    usable: jax.Array

    def point(self, x: Vector) -> Vector:
        return trees.add(self.origin.params, self.metric.to_move(x))

    def from_gradient(self, gradient: Vector) -> Vector:
        return self.metric.from_gradient(trees.scale(1 / self.unit, gradient))

    def relative(self, power: float) -> Vector:
        """The x that moves each parameter by its own size times its epsilon to a power."""
        pairs = zip(stop_gradient(self.origin.params), self.origin.epsilons, strict=True)
        return self.metric.from_move([trees.scale(epsilon**power, w) for w, epsilon in pairs])

    def room(self) -> jax.Array:
        """The longest move for one stage where the loss is flat: the parameters' norm, or 1."""
        return jnp.maximum(gauges.norm(self.origin.params), 1)

    def least_curvature(self) -> jax.Array:
        """The curvature at which a plain gradient step fills the room."""
        return gauges.length(self.metric.to_move(self.gradient)) / self.room()


def build(origin: Origin, metric: Metric, curvature: jax.Array) -> Landscape:
    peak = trees.largest(stop_gradient(origin.incoming))
    usable = jnp.isfinite(peak)
    if origin.gradient is not None:
        usable &= jnp.isfinite(trees.largest(stop_gradient(origin.gradient)))
    scale = jnp.maximum(peak, _SHORTEST_STEP * stop_gradient(curvature))
    unit = _power_of_two(trees.invertible(jnp.where(usable & (scale > 0), scale, 1)))
    gradient = metric.from_gradient(trees.scale(1 / unit, origin.incoming))
    return Landscape(origin, metric, unit, gradient, gauges.length(gradient), usable)


def _power_of_two(value: jax.Array) -> jax.Array:
    """Rounds down to one. Dividing by the result is exact."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"uint{info.bits}"))
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
