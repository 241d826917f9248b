"""The loss near the parameters, with the chain's residuals, and what rounding does to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from srkcd_optax._calling import replicas
from srkcd_optax._gauss_newton.residuals import Residuals
from srkcd_optax._stages import trees


class Probes(NamedTuple):
    """How the residuals change when the parameters move by their spacing, and by one move back."""

    error: jax.Array
    back: jax.Array


def probe(residuals: Residuals, spacing: jax.Array, last: jax.Array) -> Probes:
    signs = jnp.sign(jnp.cos(jnp.arange(len(last), dtype=last.dtype) ** 2))
    found = jax.vmap(residuals.at)(jnp.stack([signs * spacing, -last]))
    error, back = jax.lax.stop_gradient(found - residuals.first[None])
    return Probes(jnp.where(jnp.isfinite(error), error, 0), back)


class Loss:
    """Residuals are divided by `unit`, so that their squares neither overflow nor underflow.

    The chain's are `values` + `slopes` times the move. Moves are in units of the sizes.
    """

    def __init__(self, residuals: Residuals, slopes: jax.Array, values: jax.Array) -> None:
        self._axis_name = residuals.axis_name
        root = replicas.mean(trees.norm(residuals.first), self._axis_name)
        whole = trees.norm(jnp.stack([root, trees.norm(values)]))
        self.unit = trees.invertible(jnp.where(whole == 0, 1, whole))
        self.own, self.chain, self._slopes = residuals.first / self.unit, values / self.unit, slopes
        self.start = self._total(self.own**2) + jnp.sum(self.chain**2)

    def after(self, move: jax.Array, change: jax.Array, aim: jax.Array | float = 1.0) -> jax.Array:
        """With that `change` in the own residuals, if only the part `aim` of each counts."""
        chain = aim * self.chain + self._slopes * move / self.unit
        return self._total((aim * self.own + change / self.unit) ** 2) + jnp.sum(chain**2)

    def rounding(self, error: jax.Array) -> jax.Array:
        """What independent errors of half this size in the residuals, and its sum, change it by."""
        error = error / self.unit / 2
        cross = jnp.sqrt(self._total((error * self.own) ** 2))
        summing = 4 * trees.epsilon(error.dtype) * self.start
        return jax.lax.stop_gradient(self._total(error**2) + 2 * cross + summing)

    def _total(self, values: jax.Array) -> jax.Array:
        return replicas.mean(jnp.sum(values), self._axis_name)
