"""What a step costs beyond its gradients, as ratios from one interleaved run."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal, get_args

import jax
import numpy as np
import optax

import srkcd_optax as so
from experiments.bench import meters, programs, report, rival, scale, trips, workloads
from experiments.bench.meters import row
from experiments.common import cli, data, results
from experiments.common.results import Record
from experiments.models import CNN
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import Network
from experiments.study import convex_problems, methods, network_problems, runs
from experiments.study.problem import Problem

Group = Literal[
    "cnn",
    "wide",
    "mlp",
    "compile",
    "memory",
    "scaling",
    "alternatives",
    "leaves",
    "pinn",
    "batches",
    "metric",
    "small",
    "depth",
    "sweep",
    "devices",
    "trips",
]
STEPS_PER_CALL = 3
_LEG, _EARLY_LEGS = 64, 3  # gradients; the first legs renew the metric more often


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Measure the speed and memory of the optimizers. Run it on an idle machine."""

    groups: tuple[Group, ...] = get_args(Group)
    rounds: int = 9
    """How often each program is timed."""
    shrink: int = 1
    """Divide the models' widths and the runs' lengths by this, for a quick check."""

    def cnn(self, native_conv: bool = False) -> workloads.Workload:
        model = CNN(self.scaled(32), self.scaled(128), native_conv)
        return workloads.cnn(model, jax.random.key(self.seed))

    def mlp(self, width: int, batch_size: int) -> workloads.Workload:
        return workloads.mlp(self.scaled(width), self.scaled(batch_size), jax.random.key(self.seed))

    def scaled(self, size: int) -> int:
        return max(size // self.shrink, 1)


def _beside_momentum(
    options: Options, name: str, work: workloads.Workload, stages: int, target: float
) -> Iterator[Record]:
    momentum = programs.sgd(work, 0.9)
    forms = {"": target, " with `three_term`": 1.0}
    contenders = {
        "no grad": programs.srkcd(work, stages, pass_grad=False),
        "calls": momentum._replace(calls=stages),
        "scan": momentum.scanned(STEPS_PER_CALL * stages),
    }
    for form in forms:
        step = programs.srkcd(work, stages, three_term=bool(form))
        contenders |= {f"one{form}": step, f"many{form}": step.scanned(STEPS_PER_CALL)}
    t = meters.run_times(contenders, options.rounds)
    for form, most in forms.items():
        measure = f"{name}, {stages} stages{form} / {stages} momentum steps"
        yield row(f"{measure}, both in a scan", t[f"many{form}"] / t["scan"], most)
        yield row(f"{measure}, a call for each step", t[f"one{form}"] / t["calls"], most)
    yield row(f"{name}, {stages} stages, without `grad=` / with it", t["no grad"] / t["one"])


def _wide(options: Options) -> Iterator[Record]:
    widths = tuple(map(options.scaled, (1500, 1500, 500)))
    work = workloads.wide_mlp(widths, jax.random.key(options.seed))
    yield from _beside_momentum(options, "wide MLP", work, 8, 1.25)


def _cnn(options: Options) -> Iterator[Record]:
    work = options.cnn()
    for stages in (5, 20):
        yield from _beside_momentum(options, "CNN", work, stages, 1.10)
    pair = {"ours": programs.srkcd(work, 1), "sgd": programs.sgd(work)}
    t = meters.run_times({k: p._replace(calls=10) for k, p in pair.items()}, options.rounds)
    yield row("CNN, one stage / `optax.sgd`", t["ours"] / t["sgd"], 1.05)


def _mlp(options: Options) -> Iterator[Record]:
    work = options.mlp(256, 4096)
    pair = {"ours": programs.srkcd(work, 10), "bare": programs.gradient(work).scanned(10)}
    t = meters.run_times(pair, options.rounds)
    yield row("compute-bound MLP, 10 stages / 10 bare gradients", t["ours"] / t["bare"], 1.05)


def _compile(options: Options) -> Iterator[Record]:
    work = options.cnn()
    steps = {str(s): programs.srkcd(work, s) for s in (5, 500)}
    steps["three_term"] = programs.srkcd(work, 500, three_term=True)
    t = meters.compile_times(steps, options.rounds)
    yield row("CNN, compile time at 500 stages / at 5", t["500"] / t["5"], 1.2)
    measure = "CNN, compile time at 500 stages, with `three_term` / without"
    yield row(measure, t["three_term"] / t["500"])


def _memory(options: Options) -> Iterator[Record]:
    work = options.cnn()
    for word, pass_grad, target in (("with", True, 2.0), ("without", False, 3.0)):
        for s in (5, 500):
            copies = meters.extra_copies(programs.srkcd(work, s, pass_grad=pass_grad), work)
            yield row(f"CNN, extra parameter copies at {s} stages, {word} `grad=`", copies, target)
    chained = optax.chain(optax.add_decayed_weights(0.1), so.srkcd(programs.RATE, 5))
    others = {
        "with `three_term`": programs.srkcd(work, 5, three_term=True),
        "after weight decay": programs.optimizer(work, chained),
    }
    for name, program in others.items():
        copies = meters.extra_copies(program, work)
        yield row(f"CNN, extra parameter copies at 5 stages, {name}", copies)


def _scaling(options: Options) -> Iterator[Record]:
    contenders = {}
    for size, width in (("small", 400), ("large", 1265)):  # 0.49 and 4.8 million parameters
        work = options.mlp(width, 64)
        contenders[f"ours {size}"] = programs.srkcd(work, 5).scanned(STEPS_PER_CALL)
        contenders[f"sgd {size}"] = programs.sgd(work).scanned(5 * STEPS_PER_CALL)
    t = meters.run_times(contenders, options.rounds)
    ours, sgd = (t[f"{name} large"] / t[f"{name} small"] / 10 for name in ("ours", "sgd"))
    yield row("MLP, growth of time per parameter at ten times the size, 5 stages", ours)
    yield row("the same for SGD", sgd)
    yield row("the first growth / the second", ours / sgd, 1.0)


def _alternatives(options: Options) -> Iterator[Record]:
    work, tiny = options.cnn(), options.mlp(16, 16)
    others = {
        "through Diffrax": rival.through_diffrax(work, 5),
        "with `unroll=4`": programs.srkcd(work, 5, unroll=4),
        "with `nn.Conv`": programs.srkcd(options.cnn(native_conv=True), 5),
    }
    t = meters.run_times({"ours": programs.srkcd(work, 5), **others}, options.rounds)
    yield from (row(f"CNN, 5 stages {name} / ours", t[name] / t["ours"]) for name in others)
    pair = {str(unroll): programs.srkcd(tiny, 21, unroll=unroll).scanned(100) for unroll in (1, 4)}
    t = meters.run_times(pair, options.rounds)
    yield row("tiny MLP, 21 stages with `unroll=4` / without", t["4"] / t["1"])


def _leaves(options: Options) -> Iterator[Record]:
    count = options.scaled(1000)
    work = workloads.small_leaves(count, jax.random.key(options.seed))
    pair = {
        "ours": programs.srkcd(work, 5).scanned(20),
        "sgd": programs.sgd(work, 0.9).scanned(100),
    }
    t = meters.run_times(pair, options.rounds)
    yield row(f"{count:,} small leaves, 5 stages / 5 momentum steps", t["ours"] / t["sgd"])


def _pinn(options: Options) -> Iterator[Record]:
    work = workloads.pinn(options.scaled(32), options.scaled(256), jax.random.key(options.seed))
    contenders = {
        "adam": (optax.adam(programs.RATE), None),
        "srkcd_tuning_free": (so.srkcd_tuning_free(), 3.0),
        "srkcd_adaptive": (so.srkcd_adaptive(programs.RATE), 3.0),
        "srkcd_kronecker": (so.srkcd_kronecker(10_000), 4.0),
        "optax.lbfgs": (optax.lbfgs(), None),
    }
    steps = {name: programs.with_value(work, tx) for name, (tx, _) in contenders.items()}
    t = meters.compile_times(steps, options.rounds)
    for name, (_, target) in list(contenders.items())[1:]:
        yield row(f"PINN, compile time of `{name}` / Adam's", t[name] / t["adam"], target)


def _batches(options: Options) -> Iterator[Record]:
    """Whole runs of the study's problems, because the checks depend on how a run goes."""
    digits, variants = data.bundled(), {v.name: v for v in methods.variants(full_batch=False)}
    problems = {
        "softmax": convex_problems.softmax_digits(batch_size=16),
        "MLP": network_problems.mnist_mlp(digits),
        "CNN": network_problems.mnist_cnn(digits, options.scaled(32), options.scaled(128)),
    }
    for name, whole in problems.items():
        problem = dataclasses.replace(whole, budget=options.scaled(whole.budget), score=lambda _: 0)
        pair = {
            key: functools.partial(runs.run, problem, variants[key], programs.RATE, options.seed, 1)
            for key in ("srkcd_tuning_free", "Adam cosine")
        }
        t = meters.interleave(pair, options.rounds, lambda curve: curve["seconds"][-1])
        measure = f"{name} on mini-batches, `srkcd_tuning_free`'s time per gradient / Adam's"
        yield row(measure, t["srkcd_tuning_free"] / np.maximum(t["Adam cosine"], 1e-4), 1.4)


def _per_gradient(
    options: Options, network: Network, rivals: dict[str, methods.Variant], leg: int
) -> dict[str, np.ndarray]:
    """Ours over each rival's, in legs of whole runs: the metric's upkeep is spread over those."""
    count = _EARLY_LEGS + 1 + options.rounds
    problem = Problem(network.init, network.loss, None, count * leg, draw=network.draw)
    steps = {}
    for name, variant in ({"ours": methods.kronecker()} | rivals).items():
        legs = runs.legs(problem, variant, programs.RATE, options.seed, count)
        steps[name] = itertools.islice(legs, _EARLY_LEGS, None).__next__
    t = meters.interleave(steps, options.rounds, lambda leg: leg.seconds / leg.gradients)
    return {name: t["ours"] / t[name] for name in rivals}


def _metric(options: Options) -> Iterator[Record]:
    network = Network(EQUATIONS["burgers"], options.scaled(256), options.scaled(1024), depth=4)
    rivals = {
        "a bare gradient's": methods.Variant("SGD", "", lambda rate, _: optax.sgd(rate)),
        "SOAP's, new bases every 2 steps": methods.soaps([(0.95, 0.95)], 2)[0],
        "SOAP's, new bases every 10 steps": methods.soaps([(0.95, 0.95)], 10)[0],
    }
    ratios = _per_gradient(options, network, rivals, _LEG).items()
    for (name, ratio), target in zip(ratios, (1.15, 1.0, 1.0), strict=True):
        yield row(f"wide PINN, `srkcd_kronecker`'s time per gradient / {name}", ratio, target)


def _small(options: Options) -> Iterator[Record]:
    """The networks and the SOAP of the PINN benchmark."""
    rivals = {"SOAP": methods.soaps([(0.95, 0.95)], 2)[0], "bare": methods.kronecker(rank=0)}
    found = []
    for equation in list(EQUATIONS.values())[:: options.shrink]:
        network = Network(equation, options.scaled(32), options.scaled(256))
        found.append(_per_gradient(options, network, rivals, 8 * _LEG))
    ratios, bare = [x["SOAP"] for x in found], [x["SOAP"] / x["bare"] for x in found]
    measure = "small PINNs, `srkcd_kronecker`'s time per gradient / SOAP's"
    yield row(f"{measure}, geometric mean", np.exp(np.mean(np.log(ratios), axis=0)), 1.2)
    yield row(f"{measure}, the highest", max(ratios, key=np.median))
    yield row(f"{measure}, geometric mean with `rank=0`", np.exp(np.mean(np.log(bare), axis=0)))


_GROUPS = {
    "cnn": _cnn,
    "wide": _wide,
    "mlp": _mlp,
    "compile": _compile,
    "memory": _memory,
    "scaling": _scaling,
    "alternatives": _alternatives,
    "leaves": _leaves,
    "pinn": _pinn,
    "batches": _batches,
    "metric": _metric,
    "small": _small,
    "depth": lambda options: scale.depth(
        options.scaled, options.rounds, jax.random.key(options.seed)
    ),
    "sweep": lambda options: scale.sweep(
        options.scaled, options.rounds, jax.random.key(options.seed)
    ),
    "devices": lambda options: scale.devices(options.scaled),
    "trips": lambda options: trips.rows(options.scaled, jax.random.key(options.seed)),
}


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("rounds", "shrink")
    rows: list[Record] = []
    for group in options.groups:
        print(f"Measuring: {group}", flush=True)
        rows.extend(_GROUPS[group](options))
    return results.settings_of(options), {"rows": rows}


SCRIPT = cli.Script("benchmark", Options, measure, report.report)

if __name__ == "__main__":
    SCRIPT.main()
