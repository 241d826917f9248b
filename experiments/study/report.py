"""The study's tables and figures."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import plotting, results
from experiments.common.results import Record
from experiments.study.tuning import FLOOR

OURS = "srkcd_tuning_free"
METHODS = ("SGD", "Nesterov", "Adam", "Prodigy", "L-BFGS", "srkcd", "srkcd_adaptive", OURS)


def median(method: Record) -> float:
    return float(np.median(results.floats(method["scores"])))


def _title(name: str, problem: Record) -> str:
    return name + " (held out)" * problem["held_out"]


def _cell(method: Record | None) -> str:
    if method is None:
        return ""
    value = median(method)
    return "diverged" if value == np.inf else f"{value:.3f}" if value >= 0.01 else f"{value:.1e}"


def _score_table(problems: Record, key: str, columns: Any) -> str:
    rows = [
        [_title(name, problem), *(_cell(problem[key].get(column)) for column in columns)]
        for name, problem in problems.items()
        if problem[key]
    ]
    return plotting.table(["problem", *columns], rows)


def _comparison_table(problems: Record) -> str:
    rows = []
    for name, problem in problems.items():
        methods = problem["methods"]
        ours, adam = methods[OURS], methods["Adam"]
        scores = results.floats(ours["scores"])
        target = results.floats(adam["curve"]["score"])[-1]
        reached = np.array(ours["curve"]["gradients"])[
            results.floats(ours["curve"]["score"]) <= target
        ]
        rows.append(
            [
                _title(name, problem),
                problem["budget"],
                f"{scores.min():.2g} to {scores.max():.2g}",
                *(f"{median(ours) / median(methods[m]):.2g}" for m in METHODS[:3]),
                f"{reached[0] / problem['budget']:.0%}" if len(reached) else "not reached",
                f"{ours['curve']['seconds'][-1] / max(adam['curve']['seconds'][-1], 1e-4):.1f}",
            ]
        )
    ratios = [f"÷ {method}" for method in METHODS[:3]]
    header = [
        "problem",
        "budget",
        "range over seeds",
        *ratios,
        "budget to match Adam",
        "time ÷ Adam",
    ]
    return plotting.table(header, rows)


def _draw_curves(path: Path, problems: Record, x: str) -> None:
    with plotting.figure(path, -(-(len(problems) + 1) // 3), 3, (4.2, 3.0)) as axes:
        for axis, (name, problem) in zip(axes, problems.items(), strict=False):
            for method, found in problem["methods"].items():
                curve = found["curve"]
                scores = np.clip(results.floats(curve["score"]), FLOOR, 1e3)
                axis.semilogy(curve[x], scores, **_style(method))
            axis.set(title=_title(name, problem), xlabel=x, ylabel="score")
        _legend(axes, len(problems))


def _draw_grids(path: Path, problems: Record) -> None:
    with plotting.figure(path, -(-(len(problems) + 1) // 3), 3, (4.2, 3.0)) as axes:
        for axis, (name, problem) in zip(axes, problems.items(), strict=False):
            for method, found in problem["methods"].items():
                if found["learning_rate"] is None:
                    axis.axhline(min(median(found), 1e3), linestyle="--", **_style(method))
                    continue
                rates, scores = results.floats(found["grids"][found["variant"]]).T
                axis.loglog(rates, np.minimum(scores, 1e3), marker=".", **_style(method))
            axis.set(
                title=_title(name, problem), xlabel="learning rate", ylabel="final score (capped)"
            )
        _legend(axes, len(problems))


def _style(method: str) -> dict[str, Any]:
    if method == OURS:
        return {"label": method, "color": "k", "linewidth": 2.2}
    return {"label": method, "color": f"C{METHODS.index(method)}", "linewidth": 1.2}


def _legend(axes: list[Any], spare: int) -> None:
    lines = {line.get_label(): line for axis in axes for line in axis.get_lines()}
    axes[spare].legend(lines.values(), lines.keys(), loc="center")


def report(record: Record, out: Path) -> None:
    problems = record["results"]["problems"]
    print("Final score, median over seeds:\n" + _score_table(problems, "methods", METHODS))
    print(f"\n{OURS} beside the tuned baselines:\n" + _comparison_table(problems))
    if columns := next((list(p["ablations"]) for p in problems.values() if p["ablations"]), None):
        print("\nAblations:\n" + _score_table(problems, "ablations", columns))
    _draw_curves(out / "efficiency_gradients.png", problems, "gradients")
    _draw_curves(out / "efficiency_seconds.png", problems, "seconds")
    _draw_grids(out / "efficiency_learning_rates.png", problems)
