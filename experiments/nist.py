"""Badly scaled fits: how many of NIST's certified digits an optimizer reaches."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import srkcd_optax as so
from experiments.common import cli, console, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.fits import files, squares
from experiments.scores import variants
from experiments.study import contest

OURS = "srkcd_tuning_free"
METHODS: dict[str, Any] = {OURS: so.srkcd_tuning_free, "L-BFGS": optax.lbfgs}
SOLVED = 4  # digits, in every parameter
SOLVED_BY_SQUARES = 6
CERTIFIED = 11


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Fit NIST's nonlinear regression problems in float64, from both of their starts."""

    data_dir: Path = Path("nist")
    """A folder with any of the 27 .dat files."""
    updates: int = 1500
    """For the methods that see only the loss."""
    jacobians: int = 300
    """For those that see the residuals."""
    methods: tuple[str, ...] | None = None
    """Run only these, named as in the tables."""
    changes: tuple[str, ...] = ()
    """As for experiments.scorecard. Arguments go to srkcd_tuning_free."""


def solve(fit: files.Fit, tx: Any, updates: int) -> list[Record]:
    def step(carry: Any, _: None) -> tuple[Any, None]:
        params, state, spent = carry
        value, grads = jax.value_and_grad(fit.loss)(params)
        move, state = tx.update(grads, state, params, value=value, grad=grads, value_fn=fit.loss)
        # L-BFGS need not take the gradient above: its line search has left it in the state.
        searched = optax.tree.get(state, "num_linesearch_steps", 0)
        spent = jnp.int32(optax.tree.get(state, "gradient_evaluations", spent + searched))
        return (optax.apply_updates(params, move), state, spent), None

    @jax.jit
    def run(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        carry = start, tx.init(start), jnp.int32(1)
        params, _, spent = jax.lax.scan(step, carry, length=updates)[0]
        return params, spent

    with jax.enable_x64():
        ends = jax.device_get([run(jnp.asarray(start)) for start in fit.starts])
    return [{"digits": digits(params, fit.certified), "gradients": n} for params, n in ends]


def solve_squares(fit: files.Fit, method: str, jacobians: int) -> list[Record]:
    """The last point's digits, and what the first point with enough of them took."""
    with jax.enable_x64():
        paths = squares.METHODS[method](fit, jacobians)
    found = []
    for points, evaluations in paths:
        reached = np.array([digits(point, fit.certified) for point in points])
        first = np.argmax(reached >= SOLVED_BY_SQUARES)
        cost = {"jacobians": first + 1, "residuals": evaluations[first]}
        found.append({"digits": reached[-1]} | (cost if reached[-1] >= SOLVED_BY_SQUARES else {}))
    return found


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    """The correct digits of the worst parameter."""
    error = np.max(np.nan_to_num(np.abs(found / certified - 1), nan=1))
    return float(np.log10(1 / np.clip(error, 10.0**-CERTIFIED, 1)))


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("updates", "jacobians")
    fits = files.read_folder(options.data_dir)
    names = [fit.name for fit in fits]
    require(len(set(names)) == len(names), f"{options.data_dir}: it has a problem twice. Keep one.")
    changes = variants.parse(options.changes)
    given = {OURS: variants.arguments(OURS, changes)}
    methods = {name: build(**given.get(name, {})) for name, build in METHODS.items()}
    wanted = contest.among("methods", options.methods, [*methods, *squares.METHODS])
    found: Record = {name: {} for name in wanted}
    with variants.constants(changes):
        for fit in fits:
            print(f"Fitting {fit.name}", flush=True)
            for method, problems in found.items():
                if method in methods:
                    problems[fit.name] = solve(fit, methods[method], options.updates)
                else:
                    problems[fit.name] = solve_squares(fit, method, options.jacobians)
    return results.settings_of(options, "seed"), {"methods": found}


def _table(methods: Record, enough: int, costs: dict[str, str]) -> str:
    """`costs` has the heading of each key. Its median is over the runs that have it."""
    rows = []
    for method, problems in methods.items():
        runs = {
            f"{name} ({i})": run for name in problems for i, run in enumerate(problems[name], 1)
        }
        missed = [name for name, run in runs.items() if run["digits"] < enough]
        spent = ([run[key] for run in runs.values() if key in run] for key in costs)
        medians = [f"{np.median(values):,.0f}" if values else "" for values in spent]
        solved = f"{len(runs) - len(missed)} of {len(runs)}"
        rows.append([method, solved, *medians, ", ".join(missed)])
    header = ["method", f"reach {enough} digits", *costs.values(), "missed (start)"]
    return console.table(header, rows)


def report(record: Record, out: Path) -> None:
    found = record["results"]["methods"]
    if by_loss := {name: runs for name, runs in found.items() if name not in squares.METHODS}:
        print(_table(by_loss, SOLVED, {"gradients": "gradients, median"}))
    if by_squares := {name: runs for name, runs in found.items() if name in squares.METHODS}:
        costs = {"jacobians": "Jacobians, median", "residuals": "residuals, median"}
        print(f"\n{_table(by_squares, SOLVED_BY_SQUARES, costs)}")


SCRIPT = cli.Script("nist", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
