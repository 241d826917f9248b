"""The tables and figures of the contests at equal time."""

from pathlib import Path

import numpy as np

from experiments.common import console, plotting, results
from experiments.common.results import Record
from experiments.squares.solvers import OURS
from experiments.study.report import title

_COLUMNS = 3


def error(run: Record) -> float:
    return float(results.floats(run["errors"])[-1])


def _errors(found: Record) -> list[float]:
    return [error(run) for run in found["runs"]]


def _cell(found: Record | None) -> str:
    if found is None:
        return ""
    return f"{np.median(_errors(found)):.1e} ({found['runs'][0]['points']})"


def _ratio(suite: Record, method: str) -> str:
    """Of our median error to the method's: the geometric mean, over the problems that both ran."""
    pairs = [
        [np.median(_errors(found["methods"][name])) for name in (OURS, method)]
        for found in suite.values()
        if {OURS, method} <= found["methods"].keys()
    ]
    if method == OURS or not pairs:
        return ""
    ours, theirs = np.log(np.minimum(pairs, 1e30)).T
    return f"{np.exp(np.mean(ours - theirs)):.2g}"


def _methods(suite: Record) -> list[str]:
    return list({method: None for found in suite.values() for method in found["methods"]})


def table(suite: Record) -> str:
    methods = _methods(suite)
    rows = [
        [
            title(name, found),
            f"{found['seconds']:.0f}",
            *(_cell(found["methods"].get(m)) for m in methods),
        ]
        for name, found in suite.items()
    ]
    if any(ratios := [_ratio(suite, method) for method in methods]):
        rows.append(["ours ÷ it, geometric mean", "", *ratios])
    return console.table(["problem", "seconds", *methods], rows)


def _draw(path: Path, suite: Record) -> None:
    """Each method's seed with the median error."""
    columns, lines = min(len(suite), _COLUMNS), {}
    with plotting.figure(path, -(-len(suite) // columns), columns, (4.2, 2.8)) as axes:
        for axis, (name, found) in zip(axes, suite.items(), strict=False):
            for method, entry in found["methods"].items():
                run = sorted(entry["runs"], key=error)[len(entry["runs"]) // 2]
                errors = np.minimum(results.floats(run["errors"]), 10)
                colour = f"C{_methods(suite).index(method)}"
                (lines[method],) = axis.semilogy(run["seconds"], errors, color=colour, label=method)
            axis.set(title=title(name, found), xlabel="seconds", ylabel="relative L2 error")
        axes[0].figure.legend(handles=lines.values(), loc="outside upper center", ncols=len(lines))


def report(record: Record, out: Path) -> None:
    for name, suite in record["results"]["suites"].items():
        print(f"\nThe {name} suite's median errors, with the points in brackets:\n{table(suite)}")
        _draw(out / f"gauss_newton_{name}.png", suite)
