"""What `srkcd_gauss_newton` keeps between updates."""

from typing import NamedTuple

import jax
import optax


class GaussNewtonState(NamedTuple):
    """The state of `srkcd_gauss_newton`.

    Attributes:
      count: the updates so far.
      stages: those of the last update.
      gradient_evaluations: two for each update, the caller's included; one for each evaluation
        of the residuals; and for each Jacobian as many as the widest example has residuals, or as
        there are parameters if those are fewer. Factoring costs more, so compare by time.
      residual_evaluations: of the whole batch.
      jacobian_evaluations: of the whole batch.
      rejections: the updates that did not move because the stages raised the loss, or Cholesky
        failed.
      skipped: the updates that did not move because the gradient, the residuals or the Jacobian
        were not finite.
      radius: twice the longest move of a plain stage, over the leaves' sizes. It sets the shift.
      streak: the last updates in a row whose final stage gave the best point: m in the manual.
        It is -1 behind a chain that adds more than decay.
      sizes: each leaf's size, in every entry.
      columns: the running mean square of each parameter's column of the Jacobian. Behind such a
        chain, it has the sign of the last move.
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
