"""What the study needs to know of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
    """

    init: Callable[[int], Any]
    loss: Callable[..., jax.Array]
    data: Any
    budget: int
    batch_size: int | None = None
    score: Callable[[Any], float] | None = None

    def order(self, seed: int) -> np.ndarray | None:
        """The rows of each step's batch, or None for a full-batch problem."""
        if self.batch_size is None:
            return None
        rows = len(jax.tree.leaves(self.data)[0])
        return batch_indices(rows, self.batch_size, self.budget, seed)


def batch_at(data: Any, order: Any, step: Any) -> Any:
    return data if order is None else jax.tree.map(lambda x: x[order[step]], data)
