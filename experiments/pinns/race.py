"""The shortest run of `srkcd_kronecker` that reaches a rival's final error.

Its steps decay towards the end that it was told, so a shorter run is another run.
"""

from collections.abc import Callable

import numpy as np

from experiments.common.results import Record

SHARES = tuple(round(2 ** (-rung / 2), 3) for rung in range(9))  # of the budget
_FIRST = 2


def shortest(errors_at: Callable[[float], list[float]], target: float) -> Record:
    """Walks along `SHARES` to where the median error crosses the target.

    Returns the errors of all that it tried, and the last share that suffices, or None.
    """
    tried: dict[float, list[float]] = {}

    def suffices(rung: int) -> bool:
        share = SHARES[rung]
        if share not in tried:
            tried[share] = errors_at(share)
        return bool(np.median(tried[share]) <= target)

    rung = _FIRST
    while rung >= 0 and not suffices(rung):
        rung -= 1
    while 0 <= rung < len(SHARES) - 1 and suffices(rung + 1):
        rung += 1
    return {"errors": sorted(tried.items()), "share": SHARES[rung] if rung >= 0 else None}
