"""A tanh network on an equation: its loss on random points, and its error."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.models import MLP
from experiments.pinns.equations import Equation, Field

_GRID = (256, 101)  # where the error is measured
_INSIDE_PER_EDGE = 4


class Points(NamedTuple):
    """Two rows each: coordinates inside the box, and places along its edges."""

    inside: jax.Array
    edges: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Hidden layers of one width on the raw coordinates, with `points` inside the box a batch."""

    equation: Equation
    width: int
    points: int
    depth: int = 3
    dtype: Any = np.float32

    @property
    def _layers(self) -> MLP:
        widths = (self.width,) * self.depth + (self.equation.outputs,)
        return MLP(widths, jnp.tanh, nn.initializers.xavier_normal())

    def init(self, seed: int) -> Any:
        origin = jnp.zeros(1, jnp.float32)
        params = self._layers.init(jax.random.key(seed), self.inputs(origin, origin))
        return optax.tree.cast(params, self.dtype)

    def inputs(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.stack([x, t], axis=-1)

    def field(self, params: Any) -> Field:
        def u(x: jax.Array, t: jax.Array) -> jax.Array:
            values: Any = self._layers.apply(params, self.inputs(x, t))
            return values if self.equation.outputs > 1 else values[..., 0]

        return u

    def draw(self, key: jax.Array) -> Points:
        low, high = np.array(self.equation.box, np.float32).T[..., None]
        count = self.points + max(self.points // _INSIDE_PER_EDGE, 1)
        both = low + (high - low) * jax.random.uniform(key, (2, count), jnp.float32)
        return Points(*jnp.split(both.astype(self.dtype), [self.points], axis=1))

    def loss(self, params: Any, batch: Points) -> jax.Array:
        u, equation = self.field(params), self.equation
        terms = [*equation.residuals(u, *batch.inside), *equation.conditions(u, *batch.edges)]
        return sum((jnp.mean(term**2) for term in terms), jnp.zeros(()))

    def misfit(self, params: Any) -> np.ndarray:
        """The network less the solution, on the grid."""
        with jax.enable_x64(self.dtype == np.float64):
            return np.asarray(_on_grid(self, params), np.float64) - solution(self.equation)

    def error(self, params: Any) -> float:
        """The relative L2 error on the grid, over all components."""
        return float(np.linalg.norm(self.misfit(params)) / np.linalg.norm(solution(self.equation)))


def grid(equation: Equation) -> tuple[np.ndarray, ...]:
    axes = (np.linspace(*ends, n) for ends, n in zip(equation.box, _GRID, strict=True))
    return tuple(np.meshgrid(*axes, indexing="ij"))


@functools.cache
def solution(equation: Equation) -> np.ndarray:
    return equation.solution(*grid(equation))


@functools.partial(jax.jit, static_argnums=0)
def _on_grid(network: Network, params: Any) -> jax.Array:
    return network.field(params)(*(x.astype(network.dtype) for x in grid(network.equation)))
