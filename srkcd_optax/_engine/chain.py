"""Guards against what comes before the optimizer in a chain.

The stages hold the chain's share of the gradient, u - g(w0), fixed. They stabilise none
of it: a long step after `optax.scale(3)` goes three times the way to the minimum, and
weight decay is only stable while the step size times the decay is below 2.
"""

import jax
import jax.numpy as jnp

from srkcd_optax._engine import norms
from srkcd_optax._engine.checked_step import Step
from srkcd_optax._engine.curvature import Estimate
from srkcd_optax._engine.preconditioned import PreconditionedObjective
from srkcd_optax._stages import loops, trees

WORTH_SHORTENING = 0.7


def shortened(
    step: Step, objective: PreconditionedObjective, estimate: Estimate, accepted: jax.Array
) -> Step:
    """An `accepted` step, cut back if the chain has carried it past the loss's minimum."""
    if objective.origin.gradient is None:
        return step

    def cut(step: Step) -> Step:
        change = trees.subtract(step.gradient, objective.gradient)
        return step._replace(
            displacement=trees.scale(share, step.displacement),
            gradient=trees.add_scaled(objective.gradient, share, change),
        )

    share = _useful_share(objective, estimate, step)
    return loops.when(accepted & (share < WORTH_SHORTENING), cut, step)


def _useful_share(objective: PreconditionedObjective, estimate: Estimate, step: Step) -> jax.Array:
    """The share of a step that ends near the loss's own minimum along it, or 1.

    Weight decay rightly carries a step past that minimum. So the share takes back no
    more than the chain has lengthened the gradient by, and always leaves a little too
    much: a step that stopped on the minimum could never get across.
    """
    assert objective.origin.gradient is not None
    own, x = objective.from_gradient(objective.origin.gradient), step.displacement
    descent = -norms.dot(own, x)
    slope_change = norms.dot(trees.subtract(step.gradient, objective.gradient), x)
    unchained = trees.ratio(norms.overlap(own, x), norms.overlap(objective.gradient, x), 1)
    resolved = trees.ratio(estimate.resolution, norms.length(x), 1)
    share = jnp.maximum(
        jnp.maximum(1.2 * trees.ratio(descent, slope_change, 1), unchained), resolved
    )
    return jnp.where(descent > 0, share, 1)
