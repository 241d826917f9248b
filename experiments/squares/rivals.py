"""Other ways to try shifts than Chebyshev stages, with all else as in `srkcd_gauss_newton`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srkcd_optax._gauss_newton import metric, schedule, search, stages

_orders = schedule.Plan.orders


class _BySvd(metric.Tall):
    """For a loss with no chain before it."""

    @functools.cached_property
    def _svd(self) -> Any:
        return jnp.linalg.svd(self._matrix, full_matrices=False)

    def inverse(self, vectors: jax.Array) -> jax.Array:
        _, values, ways = self._svd
        return vectors - (vectors @ ways.T / (1 + values**-2)) @ ways

    def _fit(self, rows: jax.Array) -> jax.Array:
        images, values, ways = self._svd
        return (rows @ images * values / (1 + values**2)) @ ways

    def ladder(self, direction: jax.Array, shifted: jax.Array) -> jax.Array:
        _, values, ways = self._svd
        shifts = jnp.asarray(0.25 ** np.arange(stages.RUNGS + 1), direction.dtype)[:, None]
        return direction + (ways @ direction * (1 - shifts) / (shifts + values**2)) @ ways


class _WideBySvd(_BySvd):
    long = metric.Wide.long


class _SketchedBySvd(metric.Sketched, _BySvd):
    pass


SVD = {
    "metric.Wide": _WideBySvd,
    "metric.Tall": _BySvd,
    "metric.Sketched": _SketchedBySvd,
    "stages.ladder": _BySvd.ladder,
}


def _same_rungs(factored: metric.Metric, direction: jax.Array, shifted: jax.Array) -> jax.Array:
    return jnp.tile(direction, (stages.RUNGS + 1, 1))


def _no_deeper(plan: schedule.Plan, *given: jax.Array) -> search.Orders:
    orders = _orders(plan, *given)
    return orders._replace(deepest=jnp.full_like(orders.deepest, search.MIDDLE))


# The factor's own shift is the one trial. It is quartered if it passes, and else taken 16 times.
ONE_SHIFT = {"stages.ladder": _same_rungs, "schedule.Plan.orders": _no_deeper, "search.TRIALS": 1}
