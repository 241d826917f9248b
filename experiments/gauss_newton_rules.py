"""Does each rule of `srkcd_gauss_newton` pay? It is taken out, and all else stays."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np

from experiments import nist
from experiments.common import cli, console, results
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.fits import batches, decays, files, mgh, squares
from experiments.scores import variants
from experiments.squares import clock, solvers, tasks, threads
from experiments.squares.rules import CHANGES
from experiments.squares.suites import CONTESTS
from experiments.study import contest

_SINGLE, _DOUBLE = (CONTESTS[suite].entries for suite in ("float32", "float64"))
# From what the task is made, and the updates.
_TRIALS = {
    "wave": (functools.partial(_SINGLE["wave"].task, 256), 1200),
    "convection": (functools.partial(_SINGLE["convection"].task, 256), 800),
    "helmholtz": (functools.partial(_SINGLE["helmholtz"].task, 256), 400),
    "helmholtz, fixed": (functools.partial(_DOUBLE["helmholtz"].task, 512), 200),
    "poisson": (functools.partial(tasks.record, "poisson"), 100),
    "periodic-burgers": (functools.partial(tasks.record, "periodic-burgers"), 100),
    "sharp-allen-cahn": (functools.partial(tasks.record, "sharp-allen-cahn"), 120),
    "kdv": (functools.partial(tasks.record, "kdv"), 100),
}
_NIST, _MGH, _BATCHES = "NIST", "MGH", "batches"
_BATCH_UPDATES = 2000
_DECAYS = {"far": decays.far, "moved": decays.moved, "units": decays.in_units}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Run srkcd_gauss_newton for a fixed number of updates, with one rule changed at a time.

    Nothing is timed. Finished runs are kept in OUT/gauss_newton_rules_runs, so the same command
    resumes.
    """

    changes: tuple[str, ...] | None = None
    """Run only these, named as in the table."""
    problems: tuple[str, ...] | None = None
    """Run only these, named as in the table."""
    data_dir: Path | None = None
    """A folder with NIST's .dat files, which adds a column."""
    seeds: int = 3
    budget_scale: float = 1.0
    """Multiplies every number of updates."""


def _errors(problem: str, options: Options) -> Record:
    task, updates = _TRIALS[problem]
    solver = solvers.gauss_newton(task())
    score, errors = solver.task.problem.score, []
    assert score is not None
    for seed in range(options.seed, options.seed + options.seeds):
        with jax.enable_x64(solver.task.problem.double):
            errors.append(float(score(clock.for_updates(solver, seed, _scaled(updates, options)))))
    return {"errors": errors}


def _scaled(updates: int, options: Options) -> int:
    return max(round(updates * options.budget_scale), 1)


def _fits(fits: list[files.Fit], options: Options) -> Record:
    updates = _scaled(nist.Options.jacobians, options)
    runs = [run for fit in fits for run in nist.solve_squares(fit, solvers.OURS, updates)]
    return {"jacobians": [run.get("jacobians") for run in runs]}


def _classics(options: Options) -> Record:
    updates = _scaled(nist.Options.jacobians, options)
    runs = [squares.updates_to_solve(problem, updates) for problem in mgh.PROBLEMS.values()]
    return {"jacobians": [count for run in runs for count in run]}


def _batches(options: Options) -> Record:
    """For each seed, the worst of the fits."""
    updates = _scaled(_BATCH_UPDATES, options)
    seeds = range(options.seed, options.seed + options.seeds)
    return {"errors": [np.max(batches.excesses(updates, seed)) for seed in seeds]}


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    changes = contest.among("changes", options.changes, list(CHANGES))
    problems = contest.among("problems", options.problems, [*_TRIALS, _BATCHES, *_DECAYS, _MGH])
    fits = files.read_folder(options.data_dir) if options.data_dir else []
    settings = results.settings_of(options, "changes", "problems", "data_dir")
    version = {"source": variants.source_digest(), "fits": [fit.name for fit in fits]}
    sweep = Sweep(options.out / "gauss_newton_rules_runs", SCRIPT.name, settings | version)

    def work(change: str, problem: str) -> Record:
        if problem in _DECAYS:
            return {"jacobians": _DECAYS[problem]()}
        if problem in _TRIALS:
            return _errors(problem, options)
        others: Record = {
            _NIST: functools.partial(_fits, fits),
            _MGH: _classics,
            _BATCHES: _batches,
        }
        return others[problem](options)

    found: Record = {}
    for change in changes:
        print(f"Running with {change}", flush=True)
        with variants.constants(CHANGES[change]), threads.one_for_lapack():
            for problem in [*problems, *[_NIST] * bool(fits)]:
                job = {"change": change, "problem": problem}
                found.setdefault(change, {})[problem] = sweep.run([job], work)[0]
    return settings, {"changes": found}


def _cell(found: Record | None) -> str:
    if found is None:
        return ""
    if "errors" in found:
        return f"{np.median(results.floats(found['errors'])):.1e}"
    solved = [n for n in found["jacobians"] if n is not None]
    return f"{len(solved)} ({np.median(solved):.0f})" if solved else "0"


def report(record: Record, out: Path) -> None:
    changes = record["results"]["changes"]
    rows = [[change, *map(_cell, found.values())] for change, found in changes.items()]
    print(console.table(["change", *next(iter(changes.values()))], rows))


SCRIPT = cli.Script("gauss_newton_rules", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
