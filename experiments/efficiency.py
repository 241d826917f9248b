"""Does SRKCD pay for its gradients? Every method gets the same number of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import srkcd_optax as so
from experiments.common import cli, results
from experiments.common.data import DataOptions
from experiments.common.errors import require
from experiments.common.results import Record
from experiments.common.sweep import Sweep
from experiments.study import contest, convex_problems, methods, network_problems, report, runs
from experiments.study.problem import Problem
from experiments.study.tuning import Search

SELF_CONTAINED: dict[str, Callable[[], Problem]] = {
    "quadratic": convex_problems.quadratic,
    "logistic-unscaled": convex_problems.logistic_unscaled,
    "softmax-digits": convex_problems.softmax_digits,
    "softmax-wine": convex_problems.softmax_wine,
    "poisson-pinn": network_problems.poisson_pinn,
    "burgers-pinn": network_problems.burgers_pinn,
    "regression": network_problems.smooth_regression,
    "softmax-batches": functools.partial(convex_problems.softmax_digits, batch_size=16),
}
ON_MNIST = {"mnist-mlp": network_problems.mnist_mlp, "mnist-cnn": network_problems.mnist_cnn}
# The defaults of `srkcd_tuning_free` are not tuned on these.
HELD_OUT = ("softmax-wine", "burgers-pinn", "mnist-cnn")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(contest.Options, DataOptions):
    """Compare our optimizers with tuned baselines at equal gradient budgets.

    Finished runs are kept in OUT/efficiency_runs, so the same command resumes. At
    the end each winner runs again, alone, to be timed.
    """

    problems: tuple[str, ...] = (*SELF_CONTAINED, *ON_MNIST)
    ablations: bool = True
    """Also run srkcd_tuning_free without each ingredient, except on held-out problems."""


def _kept(name: str, options: Options, settings: Record) -> Record:
    """The results that `--baselines` supplies. The ablations go with the method that they vary."""
    if options.baselines is None:
        return {}
    record = results.load_whole(options.baselines, SCRIPT.name)
    found = record["results"]["problems"].get(name)
    require(
        found is not None, f"{options.baselines}: it lacks {name}. Leave that out of --problems."
    )
    kept = contest.baselines(options, record["settings"] | found, name, settings)
    return kept | (found["ablations"] if report.OURS in kept and options.ablations else {})


def _tune(name: str, problem: Problem, options: Options, settings: Record, kept: Record) -> Search:
    full_batch = problem.full_batch
    variants = methods.variants(full_batch)
    if options.ablations and name not in HELD_OUT:
        variants += methods.ablations()
    variants = [variant for variant in variants if variant.method not in kept]
    first_batch = problem.batch(problem.data, problem.order(options.seed), 0)
    curvature = so.stability.top_eigenvalue(
        problem.loss, problem.init(options.seed), batch=first_batch, tolerance=1e-2
    )
    seeds = range(options.seed, options.seed + options.seeds)
    # Full-batch scores jump about more with the learning rate, and cost less.
    search = Search(variants, float(curvature), seeds, *((2, 4) if full_batch else (1, 2)))
    sweep = Sweep(options.out / "efficiency_runs" / name, SCRIPT.name, settings)
    print(f"Tuning on {name}")
    contest.complete(search, problem, sweep)
    return search


def _summarise(
    name: str, problem: Problem, search: Search, kept: Record, options: Options
) -> Record:
    def timed(found: Record) -> Record:
        if not options.curves:
            return found
        variant, rate = contest.chosen(found, methods.variants(problem.full_batch))
        print(f"Timing {variant.method} on {name}")
        points = 30 if problem.full_batch else 10
        return found | {"curve": runs.run(problem, variant, rate, options.seed, points)}

    chosen = kept | {m: contest.describe(search, s) for m, s in search.winners().items()}
    ablated = {m: {"scores": x["scores"]} for m, x in chosen.items() if m not in report.METHODS}
    whole = {"defaults": {"scores": chosen[report.OURS]["scores"]}}
    return {
        "held_out": name in HELD_OUT,
        "budget": problem.budget,
        "batch_size": problem.batch_size,
        "methods": {method: timed(chosen[method]) for method in report.METHODS if method in chosen},
        "ablations": whole | ablated if ablated else {},
    }


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("seeds", "budget_scale")
    contest.among("problems", options.problems, [*SELF_CONTAINED, *ON_MNIST])
    contest.among("retune", options.retune or None, report.METHODS)
    digits: Any = options.load_digits() if ON_MNIST.keys() & set(options.problems) else None
    data = {"data": digits.identity()} if digits else {}

    chosen = {}
    for name in options.problems:
        problem = ON_MNIST[name](digits) if name in ON_MNIST else SELF_CONTAINED[name]()
        budget = int(np.ceil(problem.budget * options.budget_scale))
        problem = dataclasses.replace(problem, budget=budget)
        settings = {"budget": budget} | (data if name in ON_MNIST else {})
        chosen[name] = (problem, settings, _kept(name, options, settings))
    tuned = {
        name: (problem, _tune(name, problem, options, settings, kept), kept)
        for name, (problem, settings, kept) in chosen.items()
    }
    found = {name: _summarise(name, *parts, options) for name, parts in tuned.items()}
    return options.settings() | data, {"problems": found}


SCRIPT = cli.Script("efficiency", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
