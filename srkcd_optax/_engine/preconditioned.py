"""One update's loss, in the variables that a preconditioner sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling import chain_correction
from srkcd_optax._calling.call import Origin
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._engine import norms
from srkcd_optax._stages import trees

_SHORTEST_STEP = 2.0**-40  # that the unit follows: it keeps curvature in range at a minimum


class Diagonal(NamedTuple):
    """A linear map C from x to a move of the parameters, with these entries; None for 1.

    Plain descent in x is descent preconditioned by C Cᵀ, so nothing that works on a
    preconditioned objective needs to know about preconditioning.
    """

    entries: Vector | None = None

    def to_move(self, x: Vector) -> Vector:
        return x if self.entries is None else trees.multiply(x, self.entries)

    def from_move(self, move: Vector) -> Vector:
        return move if self.entries is None else trees.divide(move, self.entries)

    def from_gradient(self, gradient: Vector) -> Vector:
        return self.to_move(gradient)


class PreconditionedObjective(NamedTuple):
    """The loss divided by `unit`, as a function of x.

    Attributes:
      origin: the point x = 0.
      preconditioner: maps x to moves.
      unit: a power of two near the gradient's size, so that no square overflows.
      gradient: the stage gradient at x = 0.
      gradient_norm: its length.
      usable: whether it is finite, and the loss's own gradient too.
      limit: for the chain correction, if there is one.
    """

    origin: Origin
    preconditioner: Diagonal
    unit: jax.Array
    gradient: Vector
    gradient_norm: jax.Array
    usable: jax.Array
    limit: chain_correction.Limit | None = None

    def point(self, x: Vector) -> Vector:
        return trees.add(self.origin.params, self.preconditioner.to_move(x))

    def from_gradient(self, gradient: Vector) -> Vector:
        return self.preconditioner.from_gradient(trees.scale(1 / self.unit, gradient))

    def downhill(self) -> Vector:
        """The unit vector against the gradient."""
        return stop_gradient(trees.scale(-trees.ratio(1, self.gradient_norm), self.gradient))

    def position(self) -> Vector:
        """The x that moves each parameter by its own size."""
        return self.preconditioner.from_move(stop_gradient(self.origin.params))

    def spacing(self) -> Vector:
        """The x that moves each parameter by its last digit."""
        pairs = zip(self.origin.epsilons, self.position(), strict=True)
        return [trees.scale(epsilon, x) for epsilon, x in pairs]

    def chain_change(self, x: Vector) -> jax.Array | float:
        """What the chain's share of the stage gradient adds to the loss along x."""
        if self.origin.gradient is None:
            return 0.0
        return norms.dot(trees.subtract(self.gradient, self.from_gradient(self.origin.gradient)), x)

    def limited(self, gradient: Vector) -> Vector:
        """What a stage follows, of a gradient with the chain's share."""
        if self.limit is None or self.origin.gradient is None:
            return gradient
        own = self.from_gradient(self.origin.gradient)
        return chain_correction.limited(self.limit, gradient, self.gradient, own)

    def room(self) -> jax.Array:
        """The longest move for one stage where the loss is flat: the parameters' norm, or 1."""
        return jnp.maximum(norms.norm(self.origin.params), 1)

    def least_curvature(self) -> jax.Array:
        """The curvature at which a plain gradient step fills the room."""
        return norms.length(self.preconditioner.to_move(self.gradient)) / self.room()


def build(
    origin: Origin, preconditioner: Diagonal, curvature: jax.Array
) -> PreconditionedObjective:
    peak = trees.largest(stop_gradient(origin.incoming))
    usable = jnp.isfinite(peak)
    if origin.gradient is not None:
        usable &= jnp.isfinite(trees.largest(stop_gradient(origin.gradient)))
    scale = jnp.maximum(peak, _SHORTEST_STEP * stop_gradient(curvature))
    unit = _power_of_two(trees.invertible(jnp.where(usable & (scale > 0), scale, 1)))
    gradient = preconditioner.from_gradient(trees.scale(1 / unit, origin.incoming))
    built = PreconditionedObjective(
        origin, preconditioner, unit, gradient, norms.length(gradient), usable
    )
    if origin.gradient is None:
        return built
    own = built.from_gradient(origin.gradient)
    return built._replace(limit=chain_correction.limit(gradient, own))


def _power_of_two(value: jax.Array) -> jax.Array:
    """Rounds down to one. Dividing by the result is exact."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"uint{info.bits}"))
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
