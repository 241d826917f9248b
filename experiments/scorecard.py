"""Is a change to an optimizer worth keeping? One variant, scored against stored scores."""

import dataclasses
import hashlib
from pathlib import Path

import numpy as np

from experiments.common import cli, results
from experiments.common.data import DataOptions
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.scores import problems, rough, tables, variants
from experiments.study import contest
from experiments.study.tuning import Search

STORED = Path(__file__).parents[1] / "docs" / "results" / "scorecard.json"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions, DataOptions):
    """Score one optimizer, as it is in this checkout, and divide by the stored scores.

    Finished runs are kept in OUT/scorecard_runs, so the same command resumes. After an edit
    of the library it starts afresh. The result file holds the stored variants and this one.
    """

    method: str = "srkcd_kronecker"
    """Or srkcd_tuning_free or srkcd_adaptive; or Adam or SOAP, which are tuned."""
    changes: tuple[str, ...] = ()
    """Each is ARGUMENT=VALUE, or MODULE.CONSTANT=VALUE for a constant of the library."""
    name: str = "candidate"
    """Of the variant. The method's own name replaces its stored scores."""
    against: Path = STORED
    """The result file with the stored scores."""
    problems: tuple[str, ...] | None = None
    """Run only these, named as in the table."""
    nist_dir: Path | None = None
    """A folder with NIST's .dat files. Without it, the fits are left out."""
    seeds: int = 3
    """The fits get ten times as many starts."""
    budget_scale: float = 1.0
    """Multiplies every budget. Such scores are not compared with the stored ones."""


def _score(name: str, options: Options, changes: Record) -> Record:
    problem, data = problems.build(name, options, options.nist_dir)
    problem = dataclasses.replace(
        problem, budget=int(np.ceil(problem.budget * options.budget_scale))
    )
    repeats = problems.STARTS_PER_SEED if name in problems.MANY_STARTS else 1
    seeds = range(options.seed, options.seed + repeats * options.seeds)
    entrants = variants.build(options.method, changes, problem.full_batch)
    if name in rough.HORIZONS:
        horizon = int(np.ceil(rough.HORIZONS[name] * options.budget_scale))
        entrants = [variants.by_updates(v, options.method, changes, horizon) for v in entrants]
    source = variants.source_digest() if options.method in variants.OURS else None
    described = {"source": source, "budget": problem.budget, "data": data}
    key = hashlib.sha256(repr((described, sorted(changes.items()))).encode()).hexdigest()[:12]
    folder = options.out / "scorecard_runs" / options.method / name / key
    print(f"Scoring on {name}")
    search = Search(entrants, np.nan, seeds, margin=1, finalists=2)
    contest.complete(search, problem, Sweep(folder, SCRIPT.name, described))
    found = contest.describe(search, search.winners()[options.method])
    return found | {"seeds": list(seeds), "data": [problem.budget, data]}


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    contest.among("method", [options.method], [*variants.OURS, *variants.BASELINES])
    names = contest.among("problems", options.problems, problems.NAMES)
    if options.nist_dir is None:
        wanted = set(options.problems or ()) & set(problems.FITS)
        require(
            not wanted, f"{', '.join(sorted(wanted))}: give --nist-dir the folder of NIST's files."
        )
        names = [name for name in names if name not in problems.FITS]
    changes = variants.parse(options.changes)
    stored = results.load_whole(options.against, SCRIPT.name)["results"]["variants"]
    with variants.constants(changes):
        found = {name: _score(name, options, changes) for name in names}
    variant = {"method": options.method, "changes": options.changes, "problems": found}
    settings = results.settings_of(options, "against", "nist_dir")
    return settings, {"variants": stored | {options.name: variant}}


SCRIPT = cli.Script("scorecard", Options, measure, tables.report)

if __name__ == "__main__":
    SCRIPT.main()
