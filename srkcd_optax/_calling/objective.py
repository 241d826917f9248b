"""The calling convention: from `update`'s arguments to gradients at any point."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._calling import chain_correction, replicas
from srkcd_optax._calling import scales as scaling
from srkcd_optax._calling.constraint import Constraint, Projection
from srkcd_optax._calling.functions import EXAMPLE_CALL, bind, check_loss, drop_aux
from srkcd_optax._calling.leaves import Leaves, Vector, is_masked
from srkcd_optax._stages import loops, trees
from srkcd_optax._stages.trees import Tree

_NO_PARAMS = (
    f"This optimizer evaluates gradients near `params`, so it needs them: {EXAMPLE_CALL}. If the "
    "caller passes only the gradient and the state, wrap the optimizer as with_loss(tx, loss, "
    "track_params=True), or use srkcd_stagewise, which needs no more."
)

_NO_FUNCTION = (
    "This optimizer takes several gradients a step, so update needs `value_fn` (the "
    f"loss) or `grad_fn` (its gradient): {EXAMPLE_CALL}. If the caller cannot pass them on, "
    "as with Flax's stock TrainState and optax.lookahead, use srkcd_stagewise, which "
    "needs no function, bind the loss with srkcd_optax.with_loss, or use "
    "srkcd_optax.flax.TrainState. optax.MultiSteps passes them on only from outside a chain, "
    "not from inside one."
)

_NNX = (
    "The optimizer calls this function with the parameters, which are an nnx.State and not the "
    "model. For a loss of the model, use srkcd_optax.flax.nnx_value_and_grad."
)

_MASKED = (
    "optax.masked, optax.partition or optax.selective_transform has hidden some of "
    "the parameters, but the loss needs them all. Pass them once more, as "
    "tx.update(grads, state, params, value_fn=loss, full_params=params), and leave "
    "mask_compatible_extra_args off."
)


class Objective:
    """One batch's loss, as a function of the moving leaves.

    Gradients point uphill, so for complex parameters they are the conjugate of
    `jax.grad`'s. As everywhere in Optax, the caller hands them over that way, and
    so does `grad_fn`.

    Attributes:
      leaves: converts between vectors and the caller's trees.
      start: the parameters, as a vector.
      incoming: the incoming update, as a vector.
      replaced: for each leaf, whether that is known to be another array than the gradient.
      dtype: the dtype for scalars.
      constraint: from `project`, if that is given.
      factors: from `scales`, if that is given.
    """

    def __init__(
        self,
        updates: Tree,
        params: Tree,
        extra_args: Mapping[str, Any],
        *,
        has_aux: bool = False,
        axis_name: replicas.AxisName = None,
        project: Projection | None = None,
        scales: Tree = None,
    ) -> None:
        if params is None and jax.tree.leaves(updates):
            raise ValueError(_NO_PARAMS)
        self._value_fn, self._grad_fn = (
            None if extra_args.get(name) is None else bind(extra_args[name], name, extra_args)
            for name in ("value_fn", "grad_fn")
        )
        if self._value_fn is None and self._grad_fn is None:
            raise ValueError(_NO_FUNCTION)
        self._has_aux, self._axis_name = has_aux, axis_name

        whole = params
        if is_masked(params):
            whole = extra_args.get("full_params")
            if whole is None or is_masked(whole):
                raise ValueError(_MASKED)
        self.leaves = Leaves(whole, updates)
        self.start = self.leaves.vector(params, "params")
        replicas.check_replicated(self.start, axis_name)
        self.constraint = None if project is None else Constraint(project, self.leaves, self.start)
        self.factors = (
            None if scales is None else scaling.factors(scales, self.leaves, self.constraint)
        )
        if self._grad_fn is not None:
            replicas.warn_if_summed(self._given_function, self.start, axis_name)
        self.dtype = trees.scalar_dtype(self.start)
        entries = self.leaves.entries(updates, "The gradient passed to update")
        self.incoming = replicas.mean(self.leaves.widen(entries), axis_name)
        grad, self._given_value = extra_args.get("grad"), extra_args.get("value")
        given = entries if grad is None else self.leaves.entries(grad, "grad")
        self.replaced = [g is not u for g, u in zip(given, entries, strict=True)]
        self._given_gradient = None if grad is None else self.leaves.widen(given)
        if self._grad_fn is None and any(map(jnp.iscomplexobj, self.start)):
            # Optax's line searches take `grad` unconjugated and its optimizers take it
            # conjugated. Which one came cannot be told, so trust neither.
            self._given_gradient, self.replaced = None, [False] * len(entries)

    @property
    def has_grad(self) -> bool:
        """Whether `at_start` has the caller's `grad`, and takes no gradient itself."""
        return self._given_gradient is not None

    @property
    def start_cost(self) -> int:
        """The gradients taken at `params`: the caller's, and ours if none was given."""
        return 1 if self.has_grad else 2

    def gradient(self, displacement: Vector) -> Vector:
        """The gradient at `params + displacement`."""
        return self.evaluate(trees.add(self.start, displacement))[0]

    def evaluate(self, point: Vector) -> tuple[Vector, jax.Array]:
        """The gradient and the loss at a point. With `grad_fn`, the loss is 0."""
        return self._evaluate(point) if loops.is_compiling() else self._recorded(point)

    @property
    def sees_loss(self) -> bool:
        """Whether `evaluate` gives it."""
        return self._grad_fn is None

    @property
    def has_value_fn(self) -> bool:
        return self._value_fn is not None

    def value_at(self, point: Vector) -> jax.Array:
        """What `value_fn` gives on this replica."""
        return check_loss(self._call(self._value_fn, "value_fn", point))

    @functools.cached_property
    def at_start(self) -> tuple[Vector, jax.Array]:
        """As `evaluate`, at `params`. Read it before any loop that uses it.

        If the caller gave the gradient, the loss is their `value`, or else 0.
        """
        if self._given_gradient is None:
            # Under jit, XLA merges this with the caller's identical computation.
            return self.evaluate(self.start)
        entries = zip(self._given_gradient, self.replaced, self.incoming, strict=True)
        gradient = [replicas.mean(g, self._axis_name) if other else u for g, other, u in entries]
        value: Any = self._given_value
        if not trees.is_trainable(value) or jnp.shape(value) != ():
            return gradient, jnp.zeros((), self.dtype)
        loss = replicas.whole_loss(jnp.asarray(value).real, self.start, self._axis_name)
        return gradient, loss.astype(self.dtype)

    @property
    def is_chained(self) -> bool:
        """Whether the incoming update may differ from the gradient at `params`."""
        return not self.has_grad or any(self.replaced)

    def correction(self) -> Callable[[Vector], Vector]:
        """Returns the map that adds the chain's share to a gradient."""
        return chain_correction.correction(self.incoming, self.at_start[0], self.replaced)

    def stage_gradient(self, stages: int | jax.Array) -> Callable[[Vector], Vector]:
        """Returns the map from a point to its gradient, with the chain's share and the scales."""
        if isinstance(stages, int) and stages == 1:  # never called, so g(w_0) is not needed
            return lambda point: point
        if not self.is_chained:
            return lambda point: self.scaled(self.evaluate(point)[0])
        roots = None if self.factors is None else list(map(_root, self.factors))

        def whitened(vector: Vector) -> Vector:
            return vector if roots is None else scaling.apply(roots, vector)

        correct, fixed = self.correction(), (self.incoming, self.at_start[0])
        decay = chain_correction.decay(*fixed, self.start)
        limit = chain_correction.limit(*map(whitened, fixed))

        def gradient(point: Vector) -> Vector:
            # Without the barrier, XLA would keep all that follows from `fixed` for the whole loop.
            own, (u, first) = jax.lax.optimization_barrier((self.evaluate(point)[0], fixed))
            shifted, penalty = correct(own), trees.scale(decay, trees.subtract(point, self.start))
            vectors = shifted, u, first, chain_correction.decayed(shifted, u, first, penalty)
            return whitened(chain_correction.limited(limit, *map(whitened, vectors)))

        return gradient

    def scaled(self, gradient: Vector) -> Vector:
        return gradient if self.factors is None else scaling.apply(self.factors, gradient)

    def as_updates(self, move: Vector) -> Tree:
        """What `update` returns. With the parameters, it adds up to an allowed point."""
        allowed = move if self.constraint is None else self.constraint.land(move)
        return self.leaves.as_updates(allowed)

    @functools.cached_property
    def _recorded(self) -> Callable[[Vector], tuple[Vector, jax.Array]]:
        return loops.recorded(self._evaluate, self.start)

    def _evaluate(self, point: Vector) -> tuple[Vector, jax.Array]:
        if self._grad_fn is None:
            # The loss is averaged over replicas, and so is its gradient: `shard_map`
            # needs the first and skips the second, and `pmap` needs the second.
            loss, gradient = jax.value_and_grad(self._loss)(point)
            gradient = jax.tree.map(jnp.conj, gradient)
        else:
            gradient, loss = self._given_function(point), jnp.zeros(())
        return replicas.mean(gradient, self._axis_name), loss.astype(self.dtype)

    def _given_function(self, point: Vector) -> Vector:
        return self.leaves.vector(self._call(self._grad_fn, "grad_fn", point), "grad_fn's result")

    def _loss(self, point: Vector) -> jax.Array:
        return replicas.whole_loss(self.value_at(point), self.start, self._axis_name)

    def _call(self, function: Any, name: str, point: Vector) -> Any:
        params = self.leaves.as_params(point)
        try:
            result = function(params)
        except (TypeError, AttributeError, KeyError) as error:
            if type(params).__module__.startswith("flax.nnx"):
                error.add_note(_NNX)
            raise
        return drop_aux(result, name) if self._has_aux else result


def _root(factor: jax.Array) -> jax.Array:
    """Its derivative at a factor of 0 is 0, and not NaN."""
    return jnp.where(factor == 0, 0, jnp.sqrt(jnp.where(factor == 0, 1, factor)))
