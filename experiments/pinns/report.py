"""The figures of the equations, and the whole report."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from experiments.common import plotting, results
from experiments.common.results import Record
from experiments.pinns import tables
from experiments.pinns.equations import EQUATIONS
from experiments.pinns.network import solution
from experiments.study.report import KRONECKER, OURS, title

_COLOURS = ("Adam", "Muon", "SOAP", KRONECKER, OURS, "Adam, then L-BFGS", "SSBroyden")
_BLOCKS = (64, 25)


def picture(misfit: np.ndarray) -> np.ndarray:
    """The largest error in each block of the grid, as tenths of its logarithm."""
    worst = np.nan_to_num(np.abs(np.atleast_3d(misfit)).max(axis=2), nan=np.inf)
    for axis, blocks in enumerate(_BLOCKS):
        worst = np.maximum.reduceat(worst, np.arange(blocks) * worst.shape[axis] // blocks, axis)
    return np.rint(10 * np.log10(np.clip(worst, 1e-16, 1e16))).astype(int)


def _draw_curves(path: Path, suite: Record) -> None:
    with plotting.figure(path, len(suite), 2, (5.0, 2.8)) as axes:
        panels = ((name, x) for name in suite for x in ("gradients", "seconds"))
        for axis, (name, x) in zip(axes, panels, strict=True):
            for method, found in suite[name]["methods"].items():
                errors = np.minimum(results.floats(found["curve"]["score"]), 10)
                colour = f"C{_COLOURS.index(method)}"
                axis.semilogy(found["curve"][x], errors, color=colour, label=method)
            axis.set(title=title(name, suite[name]), xlabel=x, ylabel="relative L2 error")
            axis.locator_params(axis="x", nbins=6)
        axes[0].figure.legend(handles=axes[0].get_lines(), loc="outside upper center", ncols=5)


def draw_errors(path: Path, suite: Record) -> None:
    columns = 1 + len(next(iter(suite.values()))["methods"])
    scale = LogNorm(1e-6, 1)
    with plotting.figure(path, len(suite), columns, (3.0, 2.4)) as axes:
        for row, (name, found) in enumerate(suite.items()):
            first, *others = axes[row * columns : (row + 1) * columns]
            equation = EQUATIONS[name]
            layout = {"origin": "lower", "aspect": "auto", "extent": np.ravel(equation.box)}
            shown = first.imshow(np.atleast_3d(solution(equation))[..., 0].T, cmap="RdBu", **layout)
            first.set(title=title(name, found), xlabel="x", ylabel=equation.second)
            first.figure.colorbar(shown, ax=first)
            for axis, (method, run) in zip(others, found["methods"].items(), strict=True):
                shown = axis.imshow(10 ** (np.array(run["picture"]).T / 10), norm=scale, **layout)
                axis.set(title=method, xlabel="x")
            first.figure.colorbar(shown, ax=others[-1], label="absolute error")


def report(record: Record, out: Path) -> None:
    for name, suite in record["results"]["suites"].items():
        print(f"\nRelative L2 error in the {name} suite:\n{tables.errors(name, suite)}")
        runs = [run for found in suite.values() for run in found["methods"].values()]
        if any("race" in run for run in runs):
            print(f"\nWhat {KRONECKER} needs for SOAP's final error:\n{tables.race(suite)}")
        if all("curve" in run for run in runs):
            _draw_curves(out / f"pinn_{name}.png", suite)
            draw_errors(out / f"pinn_{name}_errors.png", suite)
