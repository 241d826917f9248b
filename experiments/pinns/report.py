"""The tables and figures of the equations."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from experiments.common import plotting, results
from experiments.common.results import Record
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import solution
from experiments.study.report import median

_OURS = "srkcd_kronecker"
_COLOURS = ("Adam", "Muon", "SOAP", _OURS, "srkcd_tuning_free", "Adam, then L-BFGS", "SSBroyden")
_BLOCKS = (64, 25)


def picture(misfit: np.ndarray) -> np.ndarray:
    """The largest error in each block of the grid, as tenths of its logarithm."""
    worst = np.nan_to_num(np.abs(np.atleast_3d(misfit)).max(axis=2), nan=np.inf)
    for axis, blocks in enumerate(_BLOCKS):
        worst = np.maximum.reduceat(worst, np.arange(blocks) * worst.shape[axis] // blocks, axis)
    return np.rint(10 * np.log10(np.clip(worst, 1e-16, 1e16))).astype(int)


def _title(name: str, found: Record) -> str:
    return name + " (held out)" * found["held_out"]


def _table(suite: Record) -> str:
    methods = list(next(iter(suite.values()))["methods"])
    errors = np.array([[median(found["methods"][m]) for m in methods] for found in suite.values()])
    labels = [
        [_title(name, found), found["width"], found["points"], f"{found['budget']:,}"]
        for name, found in suite.items()
    ]
    if len(suite) > 1:
        labels.append(["geometric mean", "", "", ""])
        errors = np.vstack([errors, np.exp(np.log(errors).mean(axis=0))])
    rows = [
        [*label, *(f"{e:.1e}" if e < np.inf else "diverged" for e in row)]
        for label, row in zip(labels, errors, strict=True)
    ]
    header = ["equation", "width", "points", "gradients", *methods]
    if {_OURS, "SOAP"} <= set(methods):
        header.append("÷ SOAP")
        for row, error in zip(rows, errors, strict=True):
            row.append(f"{error[methods.index(_OURS)] / error[methods.index('SOAP')]:.2g}")
    return plotting.table(header, rows)


def _draw_curves(path: Path, suite: Record) -> None:
    with plotting.figure(path, len(suite), 2, (5.0, 2.8)) as axes:
        panels = ((name, x) for name in suite for x in ("gradients", "seconds"))
        for axis, (name, x) in zip(axes, panels, strict=True):
            for method, found in suite[name]["methods"].items():
                errors = np.minimum(results.floats(found["curve"]["score"]), 10)
                colour = f"C{_COLOURS.index(method)}"
                axis.semilogy(found["curve"][x], errors, color=colour, label=method)
            axis.set(title=_title(name, suite[name]), xlabel=x, ylabel="relative L2 error")
        axes[0].legend(fontsize="small")


def draw_errors(path: Path, suite: Record) -> None:
    columns = 1 + len(next(iter(suite.values()))["methods"])
    scale = LogNorm(1e-6, 1)
    with plotting.figure(path, len(suite), columns, (3.0, 2.4)) as axes:
        for row, (name, found) in enumerate(suite.items()):
            first, *others = axes[row * columns : (row + 1) * columns]
            equation = EQUATIONS[name]
            layout = {"origin": "lower", "aspect": "auto", "extent": np.ravel(equation.box)}
            shown = first.imshow(np.atleast_3d(solution(equation))[..., 0].T, cmap="RdBu", **layout)
            first.set(title=_title(name, found), xlabel="x", ylabel=equation.second)
            first.figure.colorbar(shown, ax=first)
            for axis, (method, run) in zip(others, found["methods"].items(), strict=True):
                shown = axis.imshow(10 ** (np.array(run["picture"]).T / 10), norm=scale, **layout)
                axis.set(title=method, xlabel="x")
            first.figure.colorbar(shown, ax=others[-1], label="absolute error")


def report(record: Record, out: Path) -> None:
    for name, suite in record["results"]["suites"].items():
        print(f"\nRelative L2 error in the {name} suite, median over seeds:\n{_table(suite)}")
        if record["settings"].get("curves", True):
            _draw_curves(out / f"pinn_{name}.png", suite)
            draw_errors(out / f"pinn_{name}_errors.png", suite)
