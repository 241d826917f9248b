"""Changes to `srkcd_gauss_newton` that each take one rule out."""

from typing import Any

import jax
import jax.numpy as jnp

from srkcd_optax._gauss_newton import metric, optimizer, scaling, schedule

_ALMOST_ZERO = 1e-9
_advance_columns, _advance_trust = scaling.advance_columns, schedule.advance
_flat_sizes = scaling.flat_sizes


def _no_sizes(sizes: Any, dtype: Any) -> jax.Array:
    return jnp.ones_like(_flat_sizes(sizes, dtype))


def _columns_to(power: float) -> Any:
    return lambda columns, squares, _: _advance_columns(columns, squares, power)


def _all_or_nothing(*given: Any) -> schedule.Trust:
    return _advance_trust(*given[:-1], _ALMOST_ZERO)


class _NeverFiltered(metric.Metric):
    is_tall = False


class _AlwaysFiltered(metric.Metric):
    is_tall = True


_BY_MODULE: dict[str, dict[str, Any]] = {
    "no change": {},
    "σ = 1": {"scaling.flat_sizes": _no_sizes},
    "D = σ": {"scaling.advance_columns": _columns_to(0.0)},
    "Marquardt's D": {"scaling.advance_columns": _columns_to(1.0)},
    "c = q": {"scaling.RATE": 1.0},
    "p = ½ if wide": {"optimizer.WIDE_POWER": optimizer.POWER},
    "p = ¼ if tall": {"optimizer.POWER": optimizer.WIDE_POWER},
    "no floor on λ": {"metric.FLOOR": 0.0},
    "M = K + λ I": {"metric.ROUNDING": 0.0},
    "γ = 1 if wide": {"schedule.WIDE_SHARE": 1.0},
    "γ does not fall": {"schedule.TAIL": _ALMOST_ZERO},
    "d₂ = d if tall": {"metric.Metric": _NeverFiltered},
    "d₂ ≠ d if wide": {"metric.Metric": _AlwaysFiltered},
    "no x strays if wide": {"metric.STRAY": float("inf")},
    "u = 1 if a stage helps": {"schedule.advance": _all_or_nothing},
    "u ignores rounding": {"stages.RESOLUTION": -1},
    "no power of m": {"schedule.LONGEST_STREAK": 0},
}

# For `variants.constants`, and named in the symbols of the written algorithm.
CHANGES = {
    change: {f"_gauss_newton.{name}": value for name, value in names.items()}
    for change, names in _BY_MODULE.items()
}
