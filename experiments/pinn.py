"""Which optimizer solves a PDE best? Every method gets the same number of gradients."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from experiments.common import cli, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.pinns import report
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network
from experiments.pinns.suites import HELD_OUT, SUITES, Size
from experiments.study import contest, runs
from experiments.study.problem import Problem
from experiments.study.tuning import Search

_QUICK = Size(16, 128, 1500)
_CHECKPOINTS = 25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Train physics-informed networks, and score them by their error against the solution.

    Finished runs are kept in OUT/pinn_runs, so the same command resumes. At the end each
    winner runs again, alone, to be timed.
    """

    preset: Literal["full", "quick"] = "full"
    """Quick is one small network on Burgers' equation, and takes minutes. Full takes hours."""
    suites: tuple[str, ...] | None = None
    """Any of resampled, fixed and small. The default is the preset's."""
    equations: tuple[str, ...] | None = None
    """Any of convection, reaction, wave, burgers, helmholtz, allen-cahn and kovasznay."""
    methods: tuple[str, ...] | None = None
    """Run only these, named as in the tables."""
    seeds: int = 3
    budget_scale: float = 1.0
    """Multiplies every budget."""


class Entry(NamedTuple):
    """One equation in one suite."""

    suite: str
    equation: str
    size: Size
    network: Network
    problem: Problem
    search: Search


def _among(flag: str, given: tuple[str, ...] | None, known: list[str]) -> list[str]:
    require(
        given is None or (len(given) > 0 and set(given) <= set(known)),
        f"--{flag} is {list(given or ())}, but takes one or more of: {'; '.join(known)}.",
    )
    return [name for name in known if given is None or name in given]


def _entries(options: Options) -> list[Entry]:
    quick = options.preset == "quick"
    suites = ("resampled",) if quick and options.suites is None else options.suites
    equations = ("burgers",) if quick and options.equations is None else options.equations
    wanted = _among("equations", equations, list(EQUATIONS))
    everyone = {v.method: None for suite in SUITES.values() for v in suite.variants()}
    methods = _among("methods", options.methods, list(everyone))
    seeds, found = range(options.seed, options.seed + options.seeds), []
    for name in _among("suites", suites, list(SUITES)):
        suite = SUITES[name]
        variants = [variant for variant in suite.variants() if variant.method in methods]
        for equation in (e for e in wanted if e in suite.sizes and variants):
            size = _QUICK if quick else suite.sizes[equation]
            size = size._replace(budget=int(np.ceil(size.budget * options.budget_scale)))
            # No variant here places its grid by the curvature.
            search = Search(variants, np.nan, seeds, margin=1, finalists=3)
            found.append(Entry(name, equation, size, *suite.build(equation, size), search))
    require(
        len(found) > 0,
        "None of these suites has one of these equations and methods. Leave out --suites, "
        "--equations or --methods.",
    )
    return found


def _summarise(entry: Entry, seed: int) -> Record:
    print(f"Timing on {entry.equation}, {entry.suite}")
    methods = {}
    for method, setting in entry.search.winners().items():
        curve, params = runs.train(entry.problem, setting.variant, setting.rate, seed, _CHECKPOINTS)
        picture = report.picture(entry.network.misfit(params))
        methods[method] = contest.describe(entry.search, setting) | {
            "curve": curve,
            "picture": picture,
        }
    return {"held_out": entry.equation in HELD_OUT, **entry.size._asdict(), "methods": methods}


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    entries = _entries(options)
    for entry in entries:
        print(f"Tuning on {entry.equation}, {entry.suite}")
        folder = options.out / "pinn_runs" / entry.suite / entry.equation
        contest.complete(entry.search, entry.problem, Sweep(folder, "pinn", entry.size._asdict()))
    found: Record = {}
    for entry in entries:
        found.setdefault(entry.suite, {})[entry.equation] = _summarise(entry, options.seed)
    return results.settings_of(options), {"suites": found}


SCRIPT = cli.Script("pinn", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
