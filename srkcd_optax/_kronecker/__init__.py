"""`srkcd_kronecker`. Pickles name the state by this package."""

from srkcd_optax._kronecker.optimizer import srkcd_kronecker
from srkcd_optax._kronecker.state import KroneckerState

KroneckerState.__module__ = __name__

__all__ = ["KroneckerState", "srkcd_kronecker"]
