"""The scorecard's tables."""

from pathlib import Path

import numpy as np

from experiments.common import console, results
from experiments.common.results import Record
from experiments.scores.problems import KINDS, NAMES


def log_ratios(found: Record, stored: Record, names: tuple[str, ...]) -> list[np.ndarray]:
    """Seed by seed, for each of the problems that both ran on the same data."""
    ratios = []
    for name in names:
        new, old = found["problems"].get(name), stored["problems"].get(name)
        if new and old and (new["data"], new["seeds"][0]) == (old["data"], old["seeds"][0]):
            shared = min(len(new["scores"]), len(old["scores"]))
            logs = [
                np.log(np.minimum(results.floats(x["scores"][:shared]), 1e30)) for x in (new, old)
            ]
            ratios.append(logs[0] - logs[1])
    return ratios


def summary(ratios: list[np.ndarray]) -> str:
    """The geometric mean, and the factor of one standard error from the spread over seeds."""
    if not ratios:
        return ""
    mean = f"{np.exp(np.mean([x.mean() for x in ratios])):.3g}"
    if min(map(len, ratios)) < 2:
        return mean
    error = np.sqrt(sum(x.var(ddof=1) / len(x) for x in ratios)) / len(ratios)
    return f"{mean} ×÷ {np.exp(error):.3g}"


def _cell(run: Record | None) -> str:
    if run is None:
        return ""
    scores = results.floats(run["scores"])
    return f"{np.median(scores):.4g} ({scores.min():.2g} to {scores.max():.2g})"


def report(record: Record, out: Path) -> None:
    variants = record["results"]["variants"]
    shown = {n: v for n, v in variants.items() if n in (v["method"], record["settings"]["name"])}
    rows = [[name, *(_cell(v["problems"].get(name)) for v in shown.values())] for name in NAMES]
    print(console.table(["problem", *shown], [row for row in rows if any(row[1:])]))
    for method in (name for name, v in variants.items() if name == v["method"]):
        rows = [
            [name, *(summary(log_ratios(v, variants[method], kind)) for kind in KINDS.values())]
            for name, v in variants.items()
            if v["method"] == method != name
        ]
        if rows:
            print(f"\nScores over the stored ones of {method}:")
            columns = [c for c in zip(["variant", *KINDS], *rows, strict=True) if any(c[1:])]
            header, *rows = map(list, zip(*columns, strict=True))
            print(console.table(header, rows))
