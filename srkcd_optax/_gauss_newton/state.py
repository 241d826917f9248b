"""What `srkcd_gauss_newton` keeps between updates."""

from typing import NamedTuple

import jax
import optax


class GaussNewtonState(NamedTuple):
    """The state of `srkcd_gauss_newton`.

    Attributes:
      count: the updates so far.
      stages: the points that the last update's search has tried.
      gradient_evaluations: two for each update, the caller's included; one for each evaluation
        of the residuals; for each Jacobian as many as the widest example has residuals, or as
        there are parameters if those are fewer; and five more with a sketch. Factoring costs
        more, so compare by time.
      residual_evaluations: of the whole batch.
      jacobian_evaluations: of the whole batch.
      rejections: the updates that did not move because no trial lowered the loss.
      skipped: the updates that did not move because the gradient, the residuals or the Jacobian
        were not finite.
      radius: sets the next shift, which is the mean squared length of the columns over its square.
        Behind a chain that adds more than decay, it is the longest move for what was added.
      streak: m in the manual, which is positive on noisy batches. Behind such a chain, -1 - m.
      sizes: each leaf's size, in every entry.
      columns: the last move.
    """

    count: jax.Array  # type: ignore[assignment]
    stages: jax.Array
    gradient_evaluations: jax.Array
    residual_evaluations: jax.Array
    jacobian_evaluations: jax.Array
    rejections: jax.Array
    skipped: jax.Array
    radius: jax.Array
    streak: jax.Array
    sizes: optax.Params
    columns: optax.Params
