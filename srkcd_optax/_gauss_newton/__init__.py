"""`srkcd_gauss_newton` and its loss. Pickles name the state by this package."""

from srkcd_optax._gauss_newton.loss import least_squares
from srkcd_optax._gauss_newton.optimizer import srkcd_gauss_newton
from srkcd_optax._gauss_newton.state import GaussNewtonState

GaussNewtonState.__module__ = __name__

__all__ = ["GaussNewtonState", "least_squares", "srkcd_gauss_newton"]
