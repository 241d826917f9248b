"""Scripts that reproduce the paper and measure the library. Run from a checkout."""

import importlib
import sys

# Programs also import the shared modules as `experiments.NAME`. Both names must give one
# module, or an `except InputError` would miss the other's.
for _name in ("errors", "results", "cli", "idx", "data", "plotting", "sweep", "training"):
    _module = importlib.import_module(f"{__name__}.common.{_name}")
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
