"""The contests at equal time: who meets on which problems."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from experiments.pinns.suites import SUITES, Size
from experiments.scores import pinns
from experiments.squares import solvers, tasks
from experiments.squares.tasks import Task


class Entry(NamedTuple):
    """A problem at any number of points.

    Attributes:
      task: from the points inside the box.
      points: those that set the time, and from which each method's search starts.
      gradients: the time is what `srkcd_kronecker` takes for these.
    """

    task: Callable[[int], Task]
    points: int
    gradients: int


class Suite(NamedTuple):
    """With `seconds`, that is the time, and no method's points are tuned."""

    entries: Mapping[str, Entry]
    methods: tuple[str, ...]
    seconds: float | None = None


def _plain(suite: str, equation: str, size: Size | None = None, times: int = 1) -> Entry:
    size = size or SUITES[suite].sizes[equation]
    task = functools.partial(tasks.plain, SUITES[suite], equation, size)
    return Entry(task, size.points, times * size.budget)


def _modern(task: Callable[[int], Task]) -> Entry:
    return Entry(task, pinns.SENSED.points, pinns.MODERN_BUDGET)


_STAGED = (solvers.OURS, solvers.ONE_STAGE, solvers.ONE_SHIFT, solvers.SVD, solvers.KRONECKER)
_SINGLE = {
    **{e: _plain("resampled", e, times=2 if e == "wave" else 1) for e in SUITES["resampled"].sizes},
    **{name: _modern(functools.partial(tasks.fourier, name)) for name in pinns.FOURIER},
    "inverse-heat": _modern(tasks.inverse_heat),
    **{f"fixed-{e}": _plain("fixed", e) for e in ("reaction", "helmholtz")},
}
# In a quarter of its time, no method but `srkcd_kronecker` leaves convection's plateau.
_DOUBLE = {"helmholtz": 1, "convection": 4, "kovasznay": 1}

CONTESTS = {
    "float32": Suite(_SINGLE, _STAGED),
    "float64": Suite(
        {e: _plain("small", e, Size(20, 1024, 5000), times) for e, times in _DOUBLE.items()},
        (*_STAGED, solvers.BROYDEN, solvers.OPTIMISTIX),
    ),
    "long": Suite(
        {"kovasznay": _plain("small", "kovasznay", Size(20, 1024, 0))}, (solvers.OURS,), 1800.0
    ),
}
