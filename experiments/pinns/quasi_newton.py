"""The baselines for fixed points, as transformations that count their gradients."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

# Without this, the import switches the whole program to float64.
os.environ.setdefault("SSBROYDEN_ENABLE_X64", "0")

import ssbroyden_optimistix

from experiments.study.methods import LONG_MEMORY


class _Handover(NamedTuple):
    gradient_evaluations: jax.Array
    adam: Any
    lbfgs: Any


def adam_then_lbfgs(learning_rate: Any, adam_steps: int) -> optax.GradientTransformationExtraArgs:
    """Call it with `optax.value_and_grad_from_state`, which reuses the line search's gradient."""
    adam, lbfgs = optax.adam(learning_rate), optax.lbfgs(memory_size=LONG_MEMORY)

    def init_fn(params: Any) -> _Handover:
        return _Handover(jnp.zeros((), jnp.int32), adam.init(params), lbfgs.init(params))

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        fresh = ~jnp.isfinite(optax.tree.get(state.lbfgs, "value"))
        spent = state.gradient_evaluations + fresh

        def first() -> Any:
            move, following = adam.update(updates, state.adam)
            return move, _Handover(spent, following, state.lbfgs)

        def second() -> Any:
            move, following = lbfgs.update(updates, state.lbfgs, params, **extra)
            searched = jnp.int32(optax.tree.get(following, "num_linesearch_steps"))
            return move, _Handover(spent + searched, state.adam, following)

        return jax.lax.cond(state.gradient_evaluations < adam_steps, first, second)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def self_scaled_broyden(**options: Any) -> optax.GradientTransformationExtraArgs:
    """An update is one gradient of the solver's own. `jit` drops the caller's, which is unused."""
    solver = ssbroyden_optimistix.SSBroyden(rtol=0.0, atol=0.0, **options)

    def init_fn(params: Any) -> Any:
        loss = jax.ShapeDtypeStruct((), jnp.result_type(*jax.tree.leaves(params)))
        return solver.init(None, params, None, {}, loss, None, frozenset())

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        def loss(params: Any, _: None) -> tuple[jax.Array, None]:
            return extra["value_fn"](params), None

        point, state, _ = solver.step(loss, params, None, {}, state, frozenset())
        return optax.tree.sub(point, params), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def adam_then_broyden(
    learning_rate: float, adam_steps: int, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """From a cold start, self-scaled Broyden often stalls at a high loss. Adam leads it past."""
    adam, broyden = optax.adam(learning_rate), self_scaled_broyden(**options)

    def init_fn(params: Any) -> Any:
        return jnp.zeros((), jnp.int32), adam.init(params), broyden.init(params)

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        count, moments, solver = state

        def first(solver: Any) -> Any:
            move, following = adam.update(jax.grad(extra["value_fn"])(params), moments)
            return move, (count + 1, following, solver)

        def second(solver: Any) -> Any:
            move, following = broyden.update(updates, solver, params, **extra)
            return move, (count + 1, moments, following)

        # The solver's state holds the point that it starts from.
        solver = jax.lax.cond(count == adam_steps, lambda: broyden.init(params), lambda: solver)
        return jax.lax.cond(count < adam_steps, first, second, solver)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
