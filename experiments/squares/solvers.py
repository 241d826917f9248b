"""The methods that meet at equal time, behind one interface."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import lineax
import optax
import optimistix

import srkcd_optax as so
from experiments.pinns import quasi_newton
from experiments.squares import rivals
from experiments.squares.tasks import Task

OURS, KRONECKER = "srkcd_gauss_newton", "srkcd_kronecker"
ONE_STAGE, ONE_SHIFT, SVD = "one stage", "one shift", "SVD"
BROYDEN, OPTIMISTIX = "SSBroyden", "Optimistix"
_ADAM_RATE, _ADAM_STEPS = 0.01, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A method on a task.

    Attributes:
      task: what it solves.
      init: `init(params)` gives the state.
      step: `step(params, state, batch, total_steps)` gives the next parameters and state.
    """

    task: Task
    init: Callable[[Any], Any]
    step: Callable[..., tuple[Any, Any]]


def _solver(task: Task, loss: Any, build: Any, patch: Mapping[str, Any] | None = None) -> Solver:
    """`build` takes `total_steps`, and `patch` replaces names in the optimizer's modules."""

    def step(params: Any, state: Any, batch: Any, total_steps: Any) -> tuple[Any, Any]:
        bound = functools.partial(loss, batch=batch)
        value, grads = jax.value_and_grad(task.problem.loss)(params, batch)
        with contextlib.ExitStack() as stack:
            for name, other in (patch or {}).items():
                stack.enter_context(mock.patch(f"{so.__name__}._gauss_newton.{name}", other))
            tx = build(total_steps)
            updates, state = tx.update(
                grads, state, params, value=value, grad=grads, value_fn=bound
            )
        return optax.apply_updates(params, updates), state

    return Solver(task, build(1).init, step)


def gauss_newton(task: Task, patch: Mapping[str, Any] | None = None, **options: Any) -> Solver:
    return _solver(task, task.squares, functools.partial(so.srkcd_gauss_newton, **options), patch)


def _kronecker(task: Task) -> Solver:
    return _solver(task, task.problem.loss, so.srkcd_kronecker)


def _broyden(task: Task) -> Solver:
    return _solver(task, task.problem.loss, lambda _: quasi_newton.self_scaled_broyden())


def _warm_broyden(task: Task, **options: Any) -> Solver:
    tx = quasi_newton.adam_then_broyden(_ADAM_RATE, _ADAM_STEPS, **options)
    return _solver(task, task.problem.loss, lambda _: tx)


def _levenberg_marquardt(task: Task, linear_solver: Any) -> Solver:
    """For fixed points. Its state holds a traced program, which stays out of the loop's carry."""
    solver: Any = optimistix.LevenbergMarquardt(0.0, 0.0, linear_solver=linear_solver)

    def residuals(params: Any, batch: Any) -> tuple[jax.Array, None]:
        return task.residuals(params, batch), None

    def parts(params: Any) -> tuple[Any, Any]:
        data = jax.device_put(task.problem.data)
        shape = jax.eval_shape(task.residuals, params, data)
        state = solver.init(residuals, params, data, {}, shape, None, frozenset())
        return eqx.partition(state, eqx.is_array)

    def step(params: Any, arrays: Any, batch: Any, total_steps: Any) -> tuple[Any, Any]:
        like, program = parts(params)
        state = eqx.combine(jax.tree.unflatten(jax.tree.structure(like), arrays), program)
        params, state, _ = solver.step(residuals, params, batch, {}, state, frozenset())
        return params, jax.tree.leaves(eqx.filter(state, eqx.is_array))

    return Solver(task, lambda params: jax.tree.leaves(parts(params)[0]), step)


# For each method, the variants that its tuning chooses among.
METHODS: dict[str, dict[str, Callable[[Task], Solver]]] = {
    OURS: {"": gauss_newton},
    ONE_STAGE: {"": functools.partial(gauss_newton, max_stages=1)},
    ONE_SHIFT: {"": functools.partial(gauss_newton, patch=rivals.ONE_SHIFT)},
    SVD: {"": functools.partial(gauss_newton, patch=rivals.SVD)},
    KRONECKER: {"": _kronecker},
    BROYDEN: {
        "": _broyden,
        "after Adam": _warm_broyden,
        "after Adam, unscaled": functools.partial(_warm_broyden, initial_scaling=False),
    },
    OPTIMISTIX: {
        "QR": functools.partial(_levenberg_marquardt, linear_solver=lineax.QR()),
        "Cholesky": functools.partial(
            _levenberg_marquardt, linear_solver=lineax.Normal(lineax.Cholesky())
        ),
    },
}
