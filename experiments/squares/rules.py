"""Changes to `srkcd_gauss_newton` that each take one rule out."""

from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton import scaling, search

_ALMOST_ZERO, _HUGE = 1e-9, 1e15
_flat_sizes, _Model = scaling.flat_sizes, search.Model


def _no_sizes(sizes: Any, dtype: Any) -> jax.Array:
    return jnp.ones_like(_flat_sizes(sizes, dtype))


def _never_long(at: Any, is_long: Any, **others: jax.Array) -> search.Model:
    return _Model(at, lambda _: jnp.array(False), **others)


_BY_MODULE: dict[str, dict[str, Any]] = {
    "no change": {},
    "σ = 1": {"scaling.flat_sizes": _no_sizes},
    "D = σ": {"scaling.POWER": 0.0},
    "Marquardt's D": {"scaling.POWER": 1.0},
    "3 Chebyshev stages": {"stages.STAGES": 3},
    "4 trials": {"search.TRIALS": 4},
    "a share of ½": {"search.SHARE": 0.5},
    "no move is long": {"search.Model": _never_long},
    "no tail": {"schedule.TAIL": _ALMOST_ZERO},
    "never noisy": {"schedule.WARINESS": 0},
    "γ = 1": {"schedule.NOISY_AIM": 1.0},
    "no trust radius": {"schedule.WIDEST": _HUGE},
    "no sketch": {"sketch.SMALL_ENTRIES": 2**40},
    "no refinement": {"metric.REFINEMENTS": 0},
}

# For `variants.constants`, and named in the symbols of the written algorithm.
CHANGES = {
    change: {f"_gauss_newton.{name}": value for name, value in names.items()}
    for change, names in _BY_MODULE.items()
}
