"""Which optimizer solves a PDE best? Every method gets the same number of gradients."""

import dataclasses
from pathlib import Path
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
    baselines: Path | None = None
    """Take the other optimizers' tuning and scores from this result file, where it has them."""
    curves: bool = True
    """Time the winners, and draw. Without this, the machine need not be idle."""


class Entry(NamedTuple):
    """One equation in one suite."""

    suite: str
    equation: str
    size: Size
    network: Network
    problem: Problem
    search: Search
    kept: Record  # the methods that --baselines supplies


def _among(flag: str, given: tuple[str, ...] | None, known: list[str]) -> list[str]:
    require(
        given is None or (len(given) > 0 and set(given) <= set(known)),
        f"--{flag} is {list(given or ())}, but takes one or more of: {'; '.join(known)}.",
    )
    return [name for name in known if given is None or name in given]


def _kept(suite: str, equation: str, size: Size, options: Options) -> Record:
    if options.baselines is None:
        return {}
    record = results.load(options.baselines, SCRIPT.name)
    found = record["results"]["suites"].get(suite, {}).get(equation)
    if found is None:
        return {}
    settings = {**size._asdict(), "seed": options.seed, "seeds": options.seeds}
    return contest.baselines(options.baselines, record["settings"] | found, equation, settings)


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
            kept = {m: x for m, x in _kept(name, equation, size, options).items() if m in methods}
            untuned = [variant for variant in variants if variant.method not in kept]
            # No variant here places its grid by the curvature.
            search = Search(untuned, np.nan, seeds, margin=1, finalists=3)
            found.append(Entry(name, equation, size, *suite.build(equation, size), search, kept))
    require(
        len(found) > 0,
        "None of these suites has one of these equations and methods. Leave out --suites, "
        "--equations or --methods.",
    )
    return found


def _summarise(entry: Entry, options: Options) -> Record:
    variants = SUITES[entry.suite].variants()

    def finished(found: Record) -> Record:
        if not options.curves:
            return {key: value for key, value in found.items() if key not in ("curve", "picture")}
        variant, rate = contest.chosen(found, variants)
        print(f"Timing {variant.method} on {entry.equation}, {entry.suite}")
        curve, params = runs.train(entry.problem, variant, rate, options.seed, _CHECKPOINTS)
        return found | {"curve": curve, "picture": report.picture(entry.network.misfit(params))}

    winners = entry.search.winners()
    chosen = entry.kept | {m: contest.describe(entry.search, s) for m, s in winners.items()}
    order = dict.fromkeys(variant.method for variant in variants)
    methods = {method: finished(chosen[method]) for method in order if method in chosen}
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
        found.setdefault(entry.suite, {})[entry.equation] = _summarise(entry, options)
    return results.settings_of(options, "baselines"), {"suites": found}


SCRIPT = cli.Script("pinn", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
