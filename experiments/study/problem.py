"""What the study needs to know of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from experiments.common.data import batch_indices


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A loss to minimise within a budget of gradients.

    Attributes:
      init: the starting parameters for a seed.
      loss: `loss(params, batch)`, where a batch is `data`, or some rows of it.
      data: a pytree of arrays.
      budget: the gradient evaluations that each method may spend.
      batch_size: None for a full-batch problem.
      score: what is reported. The default is the loss on all of `data`.
      draw: makes each step's batch from a random key, in place of `data`.
      double: whether to run in float64.
    """

    init: Callable[[int], Any]
    loss: Callable[..., jax.Array]
    data: Any
    budget: int
    batch_size: int | None = None
    score: Callable[[Any], float] | None = None
    draw: Callable[[jax.Array], Any] | None = None
    double: bool = False

    @property
    def full_batch(self) -> bool:
        return self.batch_size is None and self.draw is None

    def batch(self, data: Any, order: Any, step: Any) -> Any:
        if self.draw is not None:
            return self.draw(jax.random.fold_in(order, step))
        return data if order is None else jax.tree.map(lambda x: x[order[step]], data)

    def order(self, seed: int) -> Any:
        """The rows of each step's batch, a key to draw them with, or None for a full batch."""
        if self.draw is not None:
            return jax.random.fold_in(jax.random.key(seed), 1)
        if self.batch_size is None:
            return None
        rows = len(jax.tree.leaves(self.data)[0])
        return batch_indices(rows, self.batch_size, self.budget, seed)
