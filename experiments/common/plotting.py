"""Shared look of figures."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


@contextlib.contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.6, 3.4)
) -> Iterator[list[Any]]:
    """Yields a flat list of axes, and saves them as a PNG. It needs no display."""
    canvas = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = list(canvas.subplots(rows, columns, squeeze=False).flat)
    yield axes
    for axis in axes:
        if not axis.has_data():
            axis.set_axis_off()
        axis.grid(alpha=0.25)
    canvas.savefig(path, dpi=100)
    print(f"Wrote {path}")
