"""One step's loss surface, in the variables that a preconditioner sets."""

import jax
import jax.numpy as jnp

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._stages import trees


class Landscape:
    """The stage gradient as a function of x, for the displacement `scales * x`.

    Plain descent in x is descent preconditioned by `scales**2`, so nothing that
    works on a landscape needs to know about preconditioning.

    Attributes:
      gradient: the stage gradient at x = 0.
      rounding: the squared length of an x that rounding the parameters can hide.
      dtype: the dtype for scalars.
    """

    def __init__(self, objective: Objective, scales: Vector | None = None) -> None:
        self._objective, self._scales = objective, scales
        self._correct = objective.chain_rule()
        self.dtype = objective.dtype
        self.gradient = self.scaled(objective.incoming)
        pairs = zip(objective.start, objective.leaves.dtypes, strict=True)
        spacing = self.unscaled([2 * float(jnp.finfo(dtype).eps) * w for w, dtype in pairs])
        self.rounding = trees.dot(spacing, spacing)

    def scaled(self, vector: Vector) -> Vector:
        """Takes x to a displacement, and a gradient to the gradient in x."""
        return vector if self._scales is None else jax.tree.map(jnp.multiply, vector, self._scales)

    def unscaled(self, vector: Vector) -> Vector:
        """The inverse of `scaled`."""
        return vector if self._scales is None else jax.tree.map(jnp.divide, vector, self._scales)

    def evaluate(self, x: Vector) -> tuple[Vector, jax.Array]:
        """The gradient at x, and False if the loss there is known not to be finite."""
        point = trees.add(self._objective.start, self.scaled(x))
        gradient, finite = self._objective.evaluate(point)
        return self.scaled(self._correct(gradient)), finite

    def hessian_product(self, x: Vector) -> Vector:
        # A tangent of norm 1 stays inside the range of half precision.
        tangent, length = trees.unit(self.scaled(x))
        _, image = jax.jvp(
            lambda point: self._correct(self._objective.evaluate(point)[0]),
            (self._objective.start,),
            (tangent,),
        )
        return trees.scale(length, self.scaled(image))

    def secant_curvature(self, bend: jax.Array, move: Vector) -> jax.Array:
        """The mean curvature along a move, over which <gradient, move> rose by `bend`.

        Without the rounding term, noise in a converged gradient would pass for
        enormous curvature.
        """
        return trees.ratio(bend, trees.dot(move, move) + self.rounding)
