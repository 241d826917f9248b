"""Stochastic Runge-Kutta-Chebyshev descent for JAX and Optax."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from srkcd_optax import stability, tableaus, theory
from srkcd_optax._runge_kutta import RungeKuttaState, runge_kutta
from srkcd_optax._srkcd import SRKCDState, srkcd
from srkcd_optax._stagewise import StagewiseState, repeat_batches, srkcd_stagewise

__all__ = [
    "RungeKuttaState",
    "SRKCDState",
    "StagewiseState",
    "repeat_batches",
    "runge_kutta",
    "srkcd",
    "srkcd_stagewise",
    "stability",
    "tableaus",
    "theory",
]

if TYPE_CHECKING:
    from srkcd_optax import flax as flax
else:

    def __getattr__(name: str) -> ModuleType:
        if name == "flax":  # Flax is optional, and slow to import
            return importlib.import_module("srkcd_optax.flax")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
