"""Chooses the blocks for the parameters, and checks that the state and `project` fit them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.tree_util import keystr

from srkcd_optax._calling.bundles import Layers
from srkcd_optax._calling.constraint import Constraint
from srkcd_optax._calling.leaves import Leaf
from srkcd_optax._calling.objective import Objective
from srkcd_optax._engine.parts import read
from srkcd_optax._kronecker import blocks, sketch
from srkcd_optax._kronecker.layout import DEEP, Layout

SMALL_MODEL = 2**19  # parameters
SMALL_MODELS_SIDE, MAX_SIDE = 1024, 512


class Options(NamedTuple):
    """The arguments that set the shape of the state."""

    max_side: int | None
    rank: int | None
    stacked: bool | None


def new_layout(leaves: Sequence[Leaf], options: Options) -> Layout:
    side = options.max_side
    if side is None:
        small = sum(math.prod(leaf.shape) for leaf in leaves) <= SMALL_MODEL
        side = SMALL_MODELS_SIDE if small else MAX_SIDE
    layout = Layout(blocks.arrange(leaves, side, options.stacked))
    if layout.size > 2**32:
        raise ValueError(
            f"The bases of srkcd_kronecker would have {layout.size:,} entries on every device, but "
            f"it can index only 2³². Pass a max_side below {side}."
        )
    return layout


def layout_of(state: Any, objective: Objective, options: Options) -> Layout:
    """A stored state may have a side of 512 and all its three-axis leaves stacked by default."""
    leaves = objective.leaves.described
    stored = options._replace(
        max_side=MAX_SIDE if options.max_side is None else options.max_side,
        stacked=options.stacked is not False,
    )
    layouts = (new_layout(leaves, given) for given in (options, stored))
    layout = next((x for x in layouts if state.bases.shape == (x.size,)), None)
    if layout is None or state.directions.shape != sketch.shapes(leaves, options.rank)[0]:
        raise ValueError(
            "The state of srkcd_kronecker was made for other parameters, or with another "
            "max_side, rank or stacked. Give init None for every leaf whose gradient is None, "
            "and build the optimizer with the same options."
        )
    if objective.constraint is not None:
        _check_projection(objective.constraint, layout, leaves)
    return layout


def bundled(layout: Layout, leaves: Sequence[Leaf], state: Any) -> list[Layers]:
    """The stacks to keep as one array. A sketch's stored rows fix the bundles of complex leaves."""
    if read(sketch.Sketch, state).is_kept and any(leaf.dtype.kind == "c" for leaf in leaves):
        return []
    return [stack.layers for stack in layout.stacks if len(stack.layers) >= DEEP]


def _check_projection(constraint: Constraint, layout: Layout, leaves: Sequence[Leaf]) -> None:
    def named(indices: Any) -> str:
        return ", ".join(keystr(leaves[i].path) or "the parameters" for i in sorted(indices))

    if rotated := constraint.touched & {i for block in layout.blocks for i in block.leaves}:
        raise ValueError(
            f"project acts on {named(rotated)}, which srkcd_kronecker rotates. It can bound only "
            "leaves that are not rotated, such as scalars, and project must return the others "
            "as they are: lambda p: {**p, 'k': jnp.maximum(p['k'], 0)}. Make each bounded number "
            "a leaf of its own, pass max_side=0, or use srkcd_tuning_free."
        )
    if constraint.coupled:
        raise ValueError(
            f"project seems to couple the entries of {named(set().union(*constraint.coupled))}, "
            "and a preconditioned step would then converge to a wrong point. srkcd_kronecker takes "
            "only bounds on single entries, as jnp.clip gives. Use srkcd_tuning_free for this set."
        )
