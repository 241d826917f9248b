"""Which optimizer solves a PDE best? Every method gets the same number of gradients."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import numpy as np

from experiments.common import cli, results
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.pinns import optimizers, race, report
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network
from experiments.pinns.suites import HELD_OUT, SUITES, TINY, Size
from experiments.study import contest, runs
from experiments.study.problem import Problem
from experiments.study.report import KRONECKER, median
from experiments.study.tuning import Search

_CHECKPOINTS = 25
_SHORTENED = optimizers.shortened()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(contest.Options):
    """Train physics-informed networks, and score them by their error against the solution.

    Finished runs are kept in OUT/pinn_runs, so the same command resumes. At the end each
    winner runs again, alone, to be timed.
    """

    preset: Literal["full", "quick"] = "full"
    """Quick is one small network on Burgers' equation, and takes minutes. Full takes hours."""
    suites: tuple[str, ...] | None = None
    """Any of resampled, fixed, small, duel, rathore, ablations, seeds and long."""
    equations: tuple[str, ...] | None = None
    """Any of convection, reaction, wave, burgers, helmholtz, allen-cahn and kovasznay."""
    methods: tuple[str, ...] | None = None
    """Run only these, named as in the tables."""


class Entry(NamedTuple):
    """One equation in one suite."""

    suite: str
    equation: str
    size: Size
    network: Network
    problem: Problem
    search: Search
    kept: Record  # the methods that --baselines supplies


def _kept(
    earlier: Record | None, suite: str, equation: str, size: Size, options: Options
) -> Record:
    found = earlier["results"]["suites"].get(suite, {}).get(equation) if earlier else None
    if earlier is None or found is None:
        return {}
    return contest.baselines(options, earlier["settings"] | found, equation, size._asdict())


def _entries(options: Options) -> list[Entry]:
    quick = options.preset == "quick"
    suites = ("resampled",) if quick and options.suites is None else options.suites
    equations = ("burgers",) if quick and options.equations is None else options.equations
    wanted = contest.among("equations", equations, list(EQUATIONS))
    everyone = list({v.method: None for suite in SUITES.values() for v in suite.variants()})
    methods = contest.among("methods", options.methods, everyone)
    contest.among("retune", options.retune or None, [*everyone, "srkcd_adaptive"])
    earlier = results.load_whole(options.baselines, SCRIPT.name) if options.baselines else None
    found = []
    for name in contest.among("suites", suites, list(SUITES)):
        suite = SUITES[name]
        seeds = range(options.seed, options.seed + (suite.seeds or options.seeds))
        variants = [variant for variant in suite.variants() if variant.method in methods]
        for equation in (e for e in wanted if e in suite.sizes and variants):
            size = TINY if quick else suite.sizes[equation]
            size = size._replace(budget=int(np.ceil(size.budget * options.budget_scale)))
            kept = _kept(earlier, name, equation, size, options)
            kept = {method: run for method, run in kept.items() if method in methods}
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


def _tune(entry: Entry, options: Options) -> Record:
    """Each method's best setting, and its errors."""
    print(f"Tuning on {entry.equation}, {entry.suite}")
    folder = options.out / "pinn_runs" / entry.suite / entry.equation
    sweep, search = Sweep(folder, "pinn", entry.size._asdict()), entry.search
    contest.complete(search, entry.problem, sweep)
    chosen = entry.kept | {m: contest.describe(search, s) for m, s in search.winners().items()}

    def errors_at(share: float) -> list[float]:
        ours = chosen[KRONECKER]
        known = dict(ours.get("race", {}).get("errors", ())) | {1: ours["scores"]}
        if share in known:
            return results.floats(known[share]).tolist()
        return contest.scores(entry.problem, sweep, [(_SHORTENED, share, s) for s in search.seeds])

    if entry.suite == "resampled" and {KRONECKER, "SOAP"} <= chosen.keys():
        chosen[KRONECKER]["race"] = race.shortest(errors_at, median(chosen["SOAP"]))
    order = dict.fromkeys(variant.method for variant in SUITES[entry.suite].variants())
    return {method: chosen[method] for method in order if method in chosen}


def _time(entry: Entry, found: Record, seed: int) -> Record:
    variant, rate = contest.chosen(found, SUITES[entry.suite].variants())
    print(f"Timing {variant.method} on {entry.equation}, {entry.suite}")
    curve, params = runs.train(entry.problem, variant, rate, seed, _CHECKPOINTS)
    timed = {"curve": curve, "picture": report.picture(entry.network.misfit(params))}
    if share := found.get("race", {}).get("share"):
        timed["shortest_run"] = runs.run(entry.problem, _SHORTENED, share, seed, points=1)
    return found | timed


@jax.default_matmul_precision("highest")
def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    found: Record = {}
    for entry, methods in [(entry, _tune(entry, options)) for entry in _entries(options)]:
        if options.curves and SUITES[entry.suite].is_timed:
            methods = {m: _time(entry, run, options.seed) for m, run in methods.items()}
        described = {"held_out": entry.equation in HELD_OUT, **entry.size._asdict()}
        found.setdefault(entry.suite, {})[entry.equation] = described | {"methods": methods}
    return options.settings(), {"suites": found}


SCRIPT = cli.Script("pinn", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
