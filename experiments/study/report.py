"""The study's tables and figures."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import console, plotting, results
from experiments.common.results import Record
from experiments.study.tuning import FLOOR

OURS, KRONECKER = "srkcd_tuning_free", "srkcd_kronecker"
METHODS = (
    *("SGD", "Nesterov", "Adam", "Prodigy", "L-BFGS", "SOAP"),
    *("srkcd", "srkcd_adaptive", OURS, KRONECKER),
)
_RIVALS = ("Adam", "L-BFGS", "SOAP")


def median(method: Record) -> float:
    return float(np.median(results.floats(method["scores"])))


def title(name: str, problem: Record) -> str:
    return name + " (held out)" * problem["held_out"]


def _cell(method: Record | None) -> str:
    if method is None:
        return ""
    value = median(method)
    return "diverged" if value == np.inf else f"{value:.3f}" if value >= 0.01 else f"{value:.1e}"


def _score_table(problems: Record, key: str, columns: Any) -> str:
    rows = [
        [title(name, problem), *(_cell(problem[key].get(column)) for column in columns)]
        for name, problem in problems.items()
        if problem[key]
    ]
    return console.table(["problem", *columns], rows)


def _comparison_table(problems: Record, own: str, timed: bool) -> str:
    rows = []
    for name, problem in problems.items():
        methods = problem["methods"]
        ours, scores = methods[own], results.floats(methods[own]["scores"])
        rows.append(
            [
                title(name, problem),
                problem["budget"],
                f"{scores.min():.2g} to {scores.max():.2g}",
                *(
                    f"{median(ours) / median(methods[m]):.2g}" if m in methods else ""
                    for m in _RIVALS
                ),
                *(_beside_adam(ours["curve"], methods["Adam"]["curve"]) if timed else ()),
            ]
        )
    header = ["problem", "budget", "range over seeds", *(f"÷ {method}" for method in _RIVALS)]
    return console.table(header + ["budget to match Adam", "time ÷ Adam"] * timed, rows)


def _beside_adam(ours: Record, adam: Record) -> tuple[str, str]:
    matches = results.floats(ours["score"]) <= results.floats(adam["score"])[-1]
    reached = np.array(ours["gradients"])[matches]
    return (
        f"{reached[0] / adam['gradients'][-1]:.0%}" if len(reached) else "not reached",
        f"{ours['seconds'][-1] / max(adam['seconds'][-1], 1e-4):.1f}",
    )


def _draw_curves(path: Path, problems: Record, x: str) -> None:
    with plotting.figure(path, -(-(len(problems) + 1) // 3), 3, (4.2, 3.0)) as axes:
        for axis, (name, problem) in zip(axes, problems.items(), strict=False):
            for method, found in problem["methods"].items():
                curve = found["curve"]
                scores = np.clip(results.floats(curve["score"]), FLOOR, 1e3)
                axis.semilogy(curve[x], scores, **_style(method))
            axis.set(title=title(name, problem), xlabel=x, ylabel="score")
            axis.set_xscale("log" if x == "seconds" else "linear")
            axis.tick_params("x", which="minor", labelbottom=False)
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
                title=title(name, problem), xlabel="learning rate", ylabel="final score (capped)"
            )
        _legend(axes, len(problems))


def _style(method: str) -> dict[str, Any]:
    if method == OURS:
        return {"label": method, "color": "k", "linewidth": 2.2}
    width = 2.2 if method == KRONECKER else 1.2
    return {"label": method, "color": f"C{METHODS.index(method)}", "linewidth": width}


def _legend(axes: list[Any], spare: int) -> None:
    lines = {line.get_label(): line for axis in axes for line in axis.get_lines()}
    axes[spare].legend(lines.values(), lines.keys(), loc="center")


def report(record: Record, out: Path) -> None:
    problems, timed = record["results"]["problems"], record["settings"].get("curves", True)
    present = [m for m in METHODS if any(m in problem["methods"] for problem in problems.values())]
    print("Final score, median over seeds:\n" + _score_table(problems, "methods", present))
    for own in (method for method in (OURS, KRONECKER) if method in present):
        print(f"\n{own} beside the tuned baselines:\n" + _comparison_table(problems, own, timed))
    if columns := next((list(p["ablations"]) for p in problems.values() if p["ablations"]), None):
        print("\nAblations:\n" + _score_table(problems, "ablations", columns))
    for x in ("gradients", "seconds") if timed else ():
        _draw_curves(out / f"efficiency_{x}.png", problems, x)
    _draw_grids(out / "efficiency_learning_rates.png", problems)
