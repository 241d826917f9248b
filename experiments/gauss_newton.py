"""What do the Gauss-Newton metric and its stages buy? Every method gets the same time."""

import dataclasses
import math
from pathlib import Path

from experiments.common import cli, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.pinns.suites import HELD_OUT
from experiments.squares import report, solvers, threads
from experiments.squares.heats import Heats
from experiments.squares.suites import CONTESTS, Entry, Suite
from experiments.study import contest, methods, runs


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Train physics-informed networks by the clock, each method on its best number of points.

    It takes hours, on an idle machine. Finished runs are kept in OUT/gauss_newton_runs, so the
    same command resumes.
    """

    suites: tuple[str, ...] | None = None
    """Any of float32, float64 and long."""
    problems: tuple[str, ...] | None = None
    """Run only these, named as in the tables."""
    methods: tuple[str, ...] | None = None
    """Run only these, named as in the tables."""
    seeds: int = 3
    budget_scale: float = 1.0
    """Multiplies every time."""
    keep: Path | None = None
    """A result file whose other problems are carried over."""


def _seconds(suite: Suite, entry: Entry, options: Options, sweep: Sweep) -> float:
    if suite.seconds is not None:
        return suite.seconds * options.budget_scale

    def work(sets: str) -> Record:
        budget = math.ceil(entry.gradients * options.budget_scale)
        problem = dataclasses.replace(entry.task(entry.points).problem, budget=budget)
        return runs.run(problem, methods.kronecker(), 0.0, options.seed, points=1)

    return sweep.run([{"sets": "the time"}], work)[0]["seconds"][-1]


def _contest(suite: str, problem: str, wanted: list[str], options: Options) -> Record:
    contenders, entry = CONTESTS[suite], CONTESTS[suite].entries[problem]
    settings = {"seed": options.seed, "budget_scale": options.budget_scale}
    sweep = Sweep(options.out / "gauss_newton_runs" / suite / problem, SCRIPT.name, settings)
    seconds = _seconds(contenders, entry, options, sweep)
    print(f"Running {problem}, {suite}, for {seconds:.3g} s a run", flush=True)
    heats = Heats(entry, seconds, range(options.seed, options.seed + options.seeds), sweep)
    found = heats.tuned(wanted) if contenders.seconds is None else heats.untuned(wanted)
    return {"seconds": seconds, "held_out": problem in HELD_OUT, "methods": found}


def _kept(options: Options) -> Record:
    if options.keep is None:
        return {}
    record = results.load_whole(options.keep, SCRIPT.name)
    for name in ("seed", "seeds", "budget_scale"):
        theirs, flag = record["settings"][name], name.replace("_", "-")
        require(
            theirs == getattr(options, name),
            f"{options.keep}: it was run with --{flag} {theirs}. Pass that, or leave out --keep.",
        )
    return record["results"]["suites"]


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    known = list({name: None for suite in CONTESTS.values() for name in suite.entries})
    problems = contest.among("problems", options.problems, known)
    named = contest.among("methods", options.methods, list(solvers.METHODS))
    planned = [
        (suite, problem, wanted)
        for suite in contest.among("suites", options.suites, list(CONTESTS))
        if (wanted := [method for method in CONTESTS[suite].methods if method in named])
        for problem in CONTESTS[suite].entries
        if problem in problems
    ]
    require(
        len(planned) > 0,
        "None of these suites has one of these problems and methods. Leave out --suites, "
        "--problems or --methods.",
    )
    found = _kept(options)
    with threads.one_for_lapack():
        for suite, problem, wanted in planned:
            found.setdefault(suite, {})[problem] = _contest(suite, problem, wanted, options)
    return results.settings_of(options, "keep"), {"suites": found}


SCRIPT = cli.Script("gauss_newton", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
