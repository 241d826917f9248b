"""One call of an automatic optimizer's `update`, in the form that `_engine` works on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import chain_correction, region
from srkcd_optax._calling.bundles import Bundles, Layers
from srkcd_optax._calling.leaves import Vector
from srkcd_optax._calling.objective import Objective
from srkcd_optax._calling.region import Region, restrict
from srkcd_optax._stages import trees
from srkcd_optax._stages.trees import Tree


class Reading(NamedTuple):
    """The stage gradient and the loss at the nearest allowed point.

    In a region, `move` leads there, and `cut` marks the free entries that had to change.
    """

    gradient: Vector
    loss: jax.Array
    move: Vector | None = None
    cut: Vector | None = None


class Origin(NamedTuple):
    """What is known where the update starts.

    Attributes:
      params: the parameters.
      incoming: the incoming update, which is the first stage's gradient.
      gradient: the loss's own gradient, or None if that is `incoming`.
      loss: the loss, or 0 if it is not known.
      cost: the gradients taken here, the caller's included.
      epsilons: for each array, the relative spacing of the parameters' own dtype.
      region: where the update may go, or None for anywhere.
    """

    params: Vector
    incoming: Vector
    gradient: Vector | None
    loss: jax.Array
    cost: int
    epsilons: list[float]
    region: Region | None


class Call:
    """Converts between the caller's trees and vectors of bundled leaves.

    Args:
      objective: the arguments of `update`.
      state: the optimizer's state.
      vector_fields: the state's fields that are shaped like the parameters.
      stacks: layers to bundle, whatever their size.

    Attributes:
      state: the state, with those fields as vectors.
    """

    def __init__(
        self,
        objective: Objective,
        state: Any,
        vector_fields: tuple[str, ...],
        stacks: Sequence[Layers] = (),
    ) -> None:
        self._objective, self._leaves = objective, objective.leaves
        self.bundles = Bundles.of(objective.start, self._leaves.dtypes, stacks)
        self._stored = {name: getattr(state, name) for name in vector_fields}
        join, (gradient, loss) = self.bundles.join, objective.at_start
        self.state = state._replace(
            **{
                name: join(self._leaves.vector(tree, "The optimizer's state"))
                for name, tree in self._stored.items()
            }
        )
        allowed = region.of(objective, self.bundles)
        incoming, own = restrict(allowed, join(objective.incoming)), None
        if objective.is_chained:
            own = restrict(allowed, join(chain_correction.repaired(objective.incoming, gradient)))
        self.origin = Origin(
            params=join(objective.start),
            incoming=incoming,
            gradient=own,
            loss=loss,
            cost=objective.start_cost,
            epsilons=[trees.epsilon(dtype) for dtype in self.bundles.dtypes],
            region=allowed,
        )

    @property
    def factors(self) -> Vector | None:
        """Those of `scales`, for every entry."""
        factors, start = self._objective.factors, self._objective.start
        if factors is None:
            return None
        return self.bundles.join(trees.add(trees.zeros_like(start), factors))

    def sampler(self, chained: jax.Array) -> Callable[[Vector], Reading]:
        """Unless `chained`, there is no chain correction: it would spread the origin's NaN."""
        objective, origin = self._objective, self.origin
        correct = objective.correction()

        def read(point: Vector) -> Reading:
            gradient, loss = objective.evaluate(self.bundles.split(point))
            if origin.gradient is not None:
                gradient = trees.select(chained, correct(gradient), gradient)
            return Reading(restrict(origin.region, self.bundles.join(gradient)), loss)

        def sample(wanted: Vector) -> Reading:
            if origin.region is None:
                return read(wanted)
            point, cut = self._nearest(origin.region, wanted)
            gradient, loss, *_ = read(point)
            # A root's slope is infinite on its bound, and a stage has to be able to end there.
            steep = [c & jnp.isinf(g) for c, g in zip(cut, gradient, strict=True)]
            gradient = trees.where(steep, origin.incoming, gradient)
            return Reading(gradient, loss, trees.subtract(point, origin.params), cut)

        return sample

    def confine(self, move: Vector) -> Vector:
        """The nearest move that stays in the region."""
        params, allowed = self.origin.params, self.origin.region
        if allowed is None:
            return move
        point, cut = self._nearest(allowed, trees.add(params, move))
        return region.made(allowed, move, trees.subtract(point, params), cut)

    def _nearest(self, allowed: Region, wanted: Vector) -> tuple[Vector, Vector]:
        point = wanted = trees.where(allowed.free, wanted, self.origin.params)
        if (constraint := self._objective.constraint) is not None:
            point = self.bundles.join(constraint.nearest(self.bundles.split(wanted)))
        return point, jax.tree.map(jnp.not_equal, point, wanted)

    def result(self, move: Vector, state: Any) -> tuple[Tree, Any]:
        """What `update` returns."""
        split = self.bundles.split
        stored = {
            name: self._leaves.as_state(split(getattr(state, name)), tree)
            for name, tree in self._stored.items()
        }
        updates = self._objective.as_updates(split(restrict(self.origin.region, move)))
        return updates, state._replace(**stored)
