"""Checks the paper's two convergence theorems, and tries its hybrid.

Batch gradients are the true gradient plus normal noise, which does not vanish at
the optimum, and which makes the theorems' constants known exactly.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.common import cli, console, plotting, results
from experiments.common.errors import require
from experiments.common.results import Record

DIMENSION = 10
NOISE = 0.5  # deviation of each entry of the gradient's noise
BETA, GAMMA = 2.0, 15.0
STIFF_CURVATURES = np.logspace(0, 3, DIMENSION, dtype=np.float32)
HYBRID_DAMPING = 1.0

Loss = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Measure convergence under the learning rate β/(k+γ), averaged over seeds."""

    steps: int = 20_000
    seeds: int = 200


def convex_loss(w: jax.Array) -> jax.Array:
    """Its curvature lies between 1 and 2, and its minimum is 0."""
    return jnp.sum(w**2 / 2 + jnp.log1p(2 * jnp.sinh(w / 2) ** 2))  # log cosh, exact near 0


def nonconvex_loss(w: jax.Array) -> jax.Array:
    """Many local minima, and curvature between -2 and 2."""
    return jnp.sum(w**2 / 10 + 0.2 * jnp.cos(3 * w))


def stiff_loss(w: jax.Array) -> jax.Array:
    return jnp.sum(STIFF_CURVATURES * w**2) / 2


def mean_history(tx: Any, loss: Loss, watch: Loss, options: Options) -> np.ndarray:
    """The mean over seeds of `watch` at w_1, w_2, ..., from w_1 = (0.5, ..., 0.5)."""

    def batch_loss(w: jax.Array, noise: jax.Array) -> jax.Array:
        return loss(w) + noise @ w

    def step(w: jax.Array, state: Any, noise: jax.Array) -> tuple[Any, Any]:
        grads = jax.grad(batch_loss)(w, noise)
        updates, state = tx.update(grads, state, w, grad=grads, value_fn=batch_loss, noise=noise)
        return optax.apply_updates(w, updates), state

    def step_all(carry: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, jax.Array]:
        points, state = carry
        noise = NOISE * jax.random.normal(key, points.shape, points.dtype)
        advanced = jax.vmap(step, (0, None, 0), (0, None))(points, state, noise)
        return advanced, jnp.mean(jax.vmap(watch)(points))

    points = jnp.full((options.seeds, DIMENSION), 0.5, jnp.float32)
    keys = jax.random.split(jax.random.key(options.seed), options.steps)
    return np.asarray(jax.lax.scan(step_all, (points, tx.init(points[0])), keys)[1], np.float64)


def _check_theorems(tableau: Any, tx: Any, options: Options, k: np.ndarray) -> Record:
    assumptions = so.theory.Assumptions(lipschitz=2.0, convexity=1.0, noise=DIMENSION * NOISE**2)
    error = mean_history(tx, convex_loss, convex_loss, options)
    bound = so.theory.error_bound(
        np.arange(1, options.steps + 1),
        tableau,
        assumptions,
        beta=BETA,
        gamma=GAMMA,
        initial_error=error[0],
    )
    late = k[k >= options.steps / 10]
    squares = mean_history(
        tx, nonconvex_loss, lambda w: jnp.sum(jax.grad(nonconvex_loss)(w) ** 2), options
    )
    rates = so.theory.schedule(BETA, GAMMA)(np.arange(options.steps))
    return {
        "error": error[k - 1],
        "bound": bound[k - 1],
        "slope": np.polyfit(np.log(late), np.log(error[late - 1]), 1)[0],
        "worst_share_of_bound": np.max(error / bound),
        "gradient_square": squares[k - 1],
        "weighted_gradient_square": (np.cumsum(rates * squares) / np.cumsum(rates))[k - 1],
    }


def _compare_hybrid(options: Options, k: np.ndarray) -> Record:
    top = float(STIFF_CURVATURES.max())
    rate = so.theory.schedule(BETA, GAMMA)
    hybrid = so.stability.stage_schedule(rate, top, HYBRID_DAMPING)
    most = int(hybrid(0))
    # With fewer stages, the same schedule is capped just below their stability limit.
    contenders: dict[str, tuple[Any, Any]] = {"hybrid": (rate, hybrid), f"s={most}": (rate, most)}
    for stages in (3, 1):
        cap = 0.9 * so.stability.limit(stages, HYBRID_DAMPING) / top
        contenders[f"s={stages}, rate capped"] = (
            lambda n, cap=cap: jnp.minimum(rate(n), cap),
            stages,
        )
    curves = {}
    for name, (schedule, stages) in contenders.items():
        tx = so.srkcd(schedule, stages, HYBRID_DAMPING)
        costs = (
            jax.vmap(stages)(jnp.arange(options.steps))
            if callable(stages)
            else np.full(options.steps, stages)
        )
        spent = np.cumsum(costs) - np.asarray(costs)
        error = mean_history(tx, stiff_loss, stiff_loss, options)
        curves[name] = {"gradients": spent[k - 1], "error": error[k - 1]}
    return curves


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds")
    require(options.steps >= 20, "--steps must be at least 20, to fit a slope.")
    k = np.unique(np.geomspace(1, options.steps, 100).round().astype(int))
    rate, heun = so.theory.schedule(BETA, GAMMA), so.tableaus.heun()
    methods = {
        "SRKCD s=3": _check_theorems(so.tableaus.rkc(3), so.srkcd(rate, 3), options, k),
        "Heun": _check_theorems(heun, so.runge_kutta(rate, heun), options, k),
    }
    found = {"k": k, "methods": methods, "hybrid": _compare_hybrid(options, k)}
    return results.settings_of(options), found


def report(record: Record, out: Path) -> None:
    k, methods, hybrid = (record["results"][key] for key in ("k", "methods", "hybrid"))
    weighted = "weighted_gradient_square"
    rows = [
        [
            name,
            m["slope"],
            m["worst_share_of_bound"],
            m[weighted][0],
            m[weighted][-1],
            m["gradient_square"][-1],
        ]
        for name, m in methods.items()
    ]
    header = [
        "method",
        "slope",
        "worst error / bound",
        "weighted ‖∇F‖², first",
        "last",
        "last ‖∇F‖²",
    ]
    print(console.table(header, rows))
    budgets = [n for n in (300, 3000, 15_000) if n < k[-1]]
    rows = [
        [name, *(np.exp(np.interp(n, c["gradients"], np.log(c["error"]))) for n in budgets)]
        for name, c in hybrid.items()
    ]
    print(console.table(["stages", *(f"error after {n} gradients" for n in budgets)], rows))

    with plotting.figure(out / "convergence.png", 1, 3, (4.2, 3.6)) as (convex, bumpy, stiff):
        for index, (name, method) in enumerate(methods.items()):
            style = {"color": f"C{index}", "linewidth": 3 - 1.8 * index}
            convex.loglog(k, method["error"], label=f"{name}, slope {method['slope']:.2f}", **style)
            convex.loglog(k, method["bound"], "--", color=f"C{index}", label="its bound")
            bumpy.loglog(k, method[weighted], label=f"{name}, step-weighted", **style)
            bumpy.loglog(k, method["gradient_square"], ":", label="at step k", **style)
        for name, curve in hybrid.items():
            stiff.loglog(curve["gradients"][1:], curve["error"][1:], label=name)
        convex.set(title="strongly convex", xlabel="k", ylabel="mean error")
        bumpy.set(title="not convex", xlabel="k", ylabel="mean ‖∇F‖²")
        stiff.set(title="condition number 1000", xlabel="gradients", ylabel="mean error")
        for axis in (convex, bumpy, stiff):
            axis.legend(fontsize="small")


SCRIPT = cli.Script("convergence", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
