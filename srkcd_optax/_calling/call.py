"""One call of an automatic optimizer's `update`, in the form that `_control` works on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling.bundles import Bundles
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree

# Gives the stage gradient and the loss at a point.
Sampler = Callable[[Vector], tuple[Vector, jax.Array]]


class Origin(NamedTuple):
    """What is known where the update starts.

    Attributes:
      params: the parameters.
      incoming: the incoming update, which is the first stage's gradient.
      gradient: the loss's own gradient, or None if that is `incoming`.
      loss: the loss, or 0 if it is not known.
      cost: the gradients taken here, the caller's included.
      epsilons: for each array, the relative spacing of the parameters' own dtype.
    """

    params: Vector
    incoming: Vector
    gradient: Vector | None
    loss: jax.Array
    cost: int
    epsilons: list[float]


class Call:
    """Converts between the caller's trees and vectors of bundled leaves.

    Args:
      objective: the arguments of `update`.
      state: the optimizer's state.
      vector_fields: the state's fields that are shaped like the parameters.

    Attributes:
      state: the state, with those fields as vectors.
    """

    def __init__(self, objective: Objective, state: Any, vector_fields: tuple[str, ...]) -> None:
        self._objective, self._leaves = objective, objective.leaves
        self.bundles = Bundles.of(objective.start, self._leaves.dtypes)
        self._stored = {name: getattr(state, name) for name in vector_fields}
        join, (gradient, loss) = self.bundles.join, objective.at_start
        self.state = state._replace(
            **{
                name: join(self._leaves.vector(tree, "The optimizer's state"))
                for name, tree in self._stored.items()
            }
        )
        unchanged = all(u is g for u, g in zip(objective.incoming, gradient, strict=True))
        self.origin = Origin(
            params=join(objective.start),
            incoming=join(objective.incoming),
            gradient=None if unchanged else join(gradient),
            loss=loss,
            cost=objective.start_cost,
            epsilons=[float(jnp.finfo(dtype).eps) for dtype in self.bundles.dtypes],
        )

    def sampler(self, chained: jax.Array) -> Sampler:
        """Unless `chained`, the chain rule is left out: it would spread a NaN at the origin."""
        correct = self._objective.chain_rule()

        def sample(point: Vector) -> tuple[Vector, jax.Array]:
            gradient, loss = self._objective.evaluate(self.bundles.split(point))
            if self.origin.gradient is not None:
                gradient = trees.select(chained, correct(gradient), gradient)
            return self.bundles.join(gradient), loss

        return sample

    def result(self, move: Vector, state: Any) -> tuple[Tree, Any]:
        """What `update` returns."""
        split = self.bundles.split
        stored = {
            name: self._leaves.as_state(split(getattr(state, name)), tree)
            for name, tree in self._stored.items()
        }
        return self._leaves.as_updates(split(move)), state._replace(**stored)
