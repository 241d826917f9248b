"""`srkcd_tuning_free`. Pickles name the state by this package."""

from srkcd_optax._tuning_free.optimizer import srkcd_tuning_free
from srkcd_optax._tuning_free.state import TuningFreeState

TuningFreeState.__module__ = __name__

__all__ = ["TuningFreeState", "srkcd_tuning_free"]
