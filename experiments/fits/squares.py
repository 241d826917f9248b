"""Small fits by methods that see the residuals. A path has a point for each Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import srkcd_optax as so
from experiments.fits import mgh
from experiments.fits.files import Fit
from experiments.fits.models import MODELS

_TOLERANCE = 1e-15
_MOST_EVALUATIONS = 39  # for each Jacobian, as ours may take


class Path(NamedTuple):
    points: np.ndarray
    evaluations: np.ndarray  # of the residuals, up to each point


def ours(fit: Fit, updates: int, as_tree: Any = jnp.asarray, **options: Any) -> list[Path]:
    """`as_tree` makes the parameters from their vector."""
    model = MODELS[fit.name]
    squares = so.least_squares(lambda b, row: model(jnp.asarray(b), row[0][None]) - row[1])
    loss = functools.partial(squares, batch=(fit.x, fit.y))
    return _paths(loss, [as_tree(start) for start in fit.starts], updates, **options)


def updates_to_solve(problem: mgh.Problem, updates: int) -> list[int | None]:
    """Ours from each start, in float64. None if the last update is not at a minimum."""
    with jax.enable_x64():
        squares = so.least_squares(lambda x, _: problem.residuals(x))
        loss = functools.partial(squares, batch=np.zeros(1))
        points = np.stack([path.points for path in _paths(loss, problem.starts, updates)])
        solved = problem.is_solved(jax.jit(jax.vmap(jax.vmap(loss)))(points))
    return [int(np.argmax(row)) + 1 if row[-1] else None for row in solved]


def _paths(loss: Any, starts: Any, updates: int, **options: Any) -> list[Path]:
    tx = so.srkcd_gauss_newton(updates, **options)

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        params, state = carry
        grads = jax.grad(loss)(params)
        move, state = tx.update(grads, state, params, grad=grads, value_fn=loss)
        moved: Any = optax.apply_updates(params, move)
        spent = optax.tree.get(state, "residual_evaluations")
        return (moved, state), (jnp.asarray(moved), spent)

    run = jax.jit(lambda start: jax.lax.scan(step, (start, tx.init(start)), length=updates)[1])
    return [Path(*jax.device_get(run(start))) for start in starts]


def scipys(fit: Fit, updates: int, **options: Any) -> list[Path]:
    """With the exact Jacobian, and tolerances as tight as it takes."""
    residuals, jacobian = jax.jit(fit.residuals), jax.jit(jax.jacfwd(fit.residuals))
    options |= dict.fromkeys(("xtol", "ftol", "gtol"), _TOLERANCE)

    def run(start: np.ndarray) -> Path:
        calls: list[None] = []
        seen = []

        def counted(b: np.ndarray) -> np.ndarray:
            calls.append(None)
            return np.array(residuals(b))

        def recorded(b: np.ndarray) -> np.ndarray:
            seen.append((b.copy(), len(calls)))
            return np.array(jacobian(b))

        with np.errstate(all="ignore"):
            end = scipy.optimize.least_squares(
                counted, start, recorded, max_nfev=_MOST_EVALUATIONS * updates, **options
            )
        moved = [(b, n) for b, n in seen if np.any(b != start)] + [(end.x, len(calls))]
        return Path(*map(np.array, zip(*moved[:updates], strict=True)))

    return [run(start) for start in fit.starts]


METHODS: dict[str, Callable[[Fit, int], list[Path]]] = {
    "srkcd_gauss_newton": ours,
    "a leaf for each parameter": functools.partial(ours, as_tree=list),
    "one stage": functools.partial(ours, max_stages=1),
    "SciPy, trf": functools.partial(scipys, method="trf", x_scale=1.0),
    "SciPy, trf, scaled": functools.partial(scipys, method="trf", x_scale="jac"),
    "SciPy, lm": functools.partial(scipys, method="lm", x_scale="jac"),
}
