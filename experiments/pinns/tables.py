"""The tables of the equations."""

import numpy as np

from experiments.common import console, results
from experiments.common.results import Record
from experiments.study.report import KRONECKER, median, title

_SIZE = ["equation", "width", "points", "gradients"]
# P. Rathore et al., "Challenges in Training PINNs: A Loss Landscape Perspective", ICML 2024.
_THEIR_METHODS = ("their Adam", "then L-BFGS", "then NysNewton-CG")
_THEIR_ERRORS = {
    "convection": (5.96e-2, 4.19e-3, 1.94e-3),
    "reaction": (2.12e-2, 1.92e-2, 9.92e-3),
    "wave": (3.49e-1, 5.52e-2, 1.27e-2),
}
_THEIR_EVALUATIONS = 41_000 * 10_000


def errors(name: str, suite: Record) -> str:
    special = {"rathore": _rathore, "ablations": _ablations, "seeds": _spread, "long": _spread}
    return special.get(name, _contest)(suite)


def race(suite: Record) -> str:
    """Gradients and times as shares of SOAP's. An error that was not reached has none."""

    def shares(methods: Record) -> list[float]:
        ours, soap = methods[KRONECKER], methods["SOAP"]
        found = [ours["race"]["share"] or np.nan]
        if "curve" in ours:
            seconds = ours["shortest_run"]["seconds"][-1] if "shortest_run" in ours else np.nan
            found.append(seconds / max(soap["curve"]["seconds"][-1], 1e-4))
        return found

    labels = [title(name, found) for name, found in suite.items()]
    found = np.array([shares(found["methods"]) for found in suite.values()])
    rows = [
        [label, *("not reached" if np.isnan(x) else f"{x:.2f}" for x in row)]
        for label, row in zip([*labels, "geometric mean"], _with_mean(found), strict=False)
    ]
    header = ["equation", "gradients ÷ SOAP's", "time ÷ SOAP's"]
    return console.table(header[: len(rows[0])], rows)


def _cell(error: float) -> str:
    return f"{error:.1e}" if error < np.inf else "diverged"


def _size(name: str, found: Record) -> list[str]:
    return [title(name, found), found["width"], found["points"], f"{found['budget']:,}"]


def _with_mean(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows, np.exp(np.log(rows).mean(axis=0))]) if len(rows) > 1 else rows


def _medians(suite: Record) -> tuple[list[str], np.ndarray]:
    """The methods, and their errors in a row for each equation."""
    methods = list(next(iter(suite.values()))["methods"])
    return methods, np.array([[median(x["methods"][m]) for m in methods] for x in suite.values()])


def _contest(suite: Record) -> str:
    methods, medians = _medians(suite)
    labels = [*(_size(*item) for item in suite.items()), ["geometric mean", "", "", ""]]
    compared = {KRONECKER, "SOAP"} <= set(methods)
    rows = []
    for label, row in zip(labels, _with_mean(medians), strict=False):
        rows.append([*label, *map(_cell, row)])
        if compared:
            rows[-1].append(f"{row[methods.index(KRONECKER)] / row[methods.index('SOAP')]:.2g}")
    return console.table([*_SIZE, *methods, *["÷ SOAP"] * compared], rows)


def _rathore(suite: Record) -> str:
    rows = []
    for name, found in suite.items():
        ours, share = found["methods"][KRONECKER], found["points"] * found["budget"]
        found_errors = (median(ours), results.floats(ours["scores"]).min(), *_THEIR_ERRORS[name])
        rows.append(
            [*_size(name, found), f"{share / _THEIR_EVALUATIONS:.0%}", *map(_cell, found_errors)]
        )
    header = [*_SIZE, "points ÷ theirs", "ours, median", "ours, best", *_THEIR_METHODS]
    return console.table(header, rows)


def _ablations(suite: Record) -> str:
    methods, medians = _medians(suite)
    rows = [
        [method, *map(_cell, column)]
        for method, column in zip(methods, _with_mean(medians).T, strict=True)
    ]
    return console.table(["", *suite, "geometric mean"][: len(rows[0])], rows)


def _spread(suite: Record) -> str:
    """An error of 1 is that of a network that gives 0 everywhere."""
    rows = []
    for name, found in suite.items():
        for method, run in found["methods"].items():
            scores = results.floats(run["scores"])
            spread = map(_cell, (scores.min(), median(run), scores.max()))
            diverged = f"{np.sum(scores >= 1)} of {len(scores)}"
            rows.append([*_size(name, found), method, *spread, diverged])
    return console.table([*_SIZE, "", "best", "median", "worst", "1 or more"], rows)
