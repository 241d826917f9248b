"""Prints the manual's tables, the other rows, and the rows that are above their targets."""

import re
from pathlib import Path

from experiments.common import console
from experiments.common.results import Record

# Each table's heading, and the measures that belong in it.
_TABLES = {
    "`srkcd`": r"^(CNN, 5|wide MLP).*in a scan|compute-bound|at 500 stages(, with `grad| / at 5)",
    "time per gradient": r"time per gradient",
    "compiling": r"PINN, compile time|^compile time|^`eigh`",
    "sweeps, devices and memory": r"sweep|all-gathers|scratch",
    "loop tests and branches in an update": r"^loop tests",
}


def _cells(row: Record) -> list[str]:
    (low, high), value = row["quartiles"], row["value"]
    shown = f"{value:.0f}" if value == round(value) else f"{value:.2f}"
    return [row["measure"], shown, f"{low:.2f} to {high:.2f}" if low < high else ""]


def report(record: Record, out: Path) -> None:
    rows = others = record["results"]["rows"]
    for heading, pattern in _TABLES.items():
        if found := [row for row in others if re.search(pattern, row["measure"])]:
            print(console.table([heading, "median", "quartiles"], list(map(_cells, found))) + "\n")
            others = [row for row in others if row not in found]
    for measure, value, spread in map(_cells, others):
        print(f"{measure}: {value}" + f" ({spread})" * bool(spread))
    for row in rows:
        if row["target"] is not None and round(row["value"], 2) > row["target"]:
            print(f"Above its target of {row['target']:g}: {row['measure']}")
