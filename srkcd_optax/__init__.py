"""Stochastic Runge-Kutta-Chebyshev descent for JAX and Optax."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from srkcd_optax import stability, tableaus, theory
from srkcd_optax._adaptive import AdaptiveState, srkcd_adaptive
from srkcd_optax._gauss_newton import GaussNewtonState, least_squares, srkcd_gauss_newton
from srkcd_optax._kronecker import KroneckerState, srkcd_kronecker
from srkcd_optax._runge_kutta import RungeKuttaState, runge_kutta
from srkcd_optax._srkcd import SRKCDState, srkcd
from srkcd_optax._stagewise import StagewiseState, repeat_batches, srkcd_stagewise
from srkcd_optax._tuning_free import TuningFreeState, srkcd_tuning_free
from srkcd_optax._with_loss import TrackedState, with_loss

__version__ = "0.1.0"

__all__ = [
    "AdaptiveState",
    "GaussNewtonState",
    "KroneckerState",
    "RungeKuttaState",
    "SRKCDState",
    "StagewiseState",
    "TrackedState",
    "TuningFreeState",
    "least_squares",
    "repeat_batches",
    "runge_kutta",
    "srkcd",
    "srkcd_adaptive",
    "srkcd_gauss_newton",
    "srkcd_kronecker",
    "srkcd_stagewise",
    "srkcd_tuning_free",
    "stability",
    "tableaus",
    "theory",
    "with_loss",
]

if TYPE_CHECKING:
    from srkcd_optax import flax as flax
else:

    def __getattr__(name: str) -> ModuleType:
        if name == "flax":  # Flax is optional, and slow to import
            return importlib.import_module("srkcd_optax.flax")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
