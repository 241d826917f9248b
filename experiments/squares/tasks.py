"""The PINNs of the benchmark and of the scorecard, with their losses as sums of squares."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import srkcd_optax as so
from experiments.pinns.equations import Field
from experiments.pinns.network import Network, Points
from experiments.pinns.suites import Size, Suite, fixed, resampled
from experiments.scores import pinns
from experiments.squares import records
from experiments.study.problem import Problem

_Term = Callable[[Any, jax.Array], Any]


def _by_point(batch: Points) -> dict[str, Any]:
    return {"inside": batch.inside.T, "edges": batch.edges.T}


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem, and the same loss point by point.

    Attributes:
      problem: its budget is not used.
      terms: for `least_squares`.
      examples: from the problem's batch to that of the terms.
    """

    problem: Problem
    terms: Mapping[str, _Term]
    examples: Callable[[Points], Mapping[str, Any]] = _by_point

    def squares(self, params: Any, batch: Points) -> jax.Array:
        return so.least_squares(self.terms)(params, self.examples(batch))

    def residuals(self, params: Any, batch: Points) -> jax.Array:
        """One vector, whose squares add up to the loss.

        Its derivative is formed point by point, as ours is. A solver that differentiated the whole
        batch for each parameter would take many times as long.
        """
        flat, unravel = ravel_pytree(params)

        def stacked(transform: Any, flat: jax.Array) -> jax.Array:
            parts = []
            for name, examples in self.examples(batch).items():
                of_one = transform(lambda w, x, name=name: self.terms[name](unravel(w), x))
                part = jax.vmap(of_one, (None, 0))(flat, examples) / len(examples) ** 0.5
                parts.append(part.reshape(-1, *part.shape[2:]))
            return jnp.concatenate(parts)

        whole = jax.custom_jvp(lambda flat: stacked(lambda f: f, flat))
        whole.defjvps(lambda tangent, _, flat: stacked(jax.jacrev, flat) @ tangent)
        return whole(flat)


def _at(point: jax.Array, parts: Callable[..., list[jax.Array]], u: Field) -> jax.Array:
    """The loss takes the mean of each part, which may have several entries for one point."""
    return jnp.concatenate([x.ravel() / x.size**0.5 for x in parts(u, point[:1], point[1:])])


def _terms(network: Network, edge_weight: float = 1.0) -> dict[str, _Term]:
    equation, field = network.equation, network.field
    return {
        "inside": lambda w, point: _at(point, equation.residuals, field(w)),
        "edges": lambda w, point: edge_weight**0.5 * _at(point, equation.conditions, field(w)),
    }


def plain(suite: Suite, equation: str, size: Size, points: int) -> Task:
    network, problem = suite.build(equation, size._replace(points=points))
    return Task(problem, _terms(network))


def record(name: str) -> Task:
    network = records.NETWORKS[name]
    return Task(fixed(network, 0), _terms(network))


def fourier(name: str, points: int) -> Task:
    network = dataclasses.replace(pinns.FOURIER[name], points=points)
    return Task(resampled(network, pinns.MODERN_BUDGET), _terms(network, network.edge_weight))


def inverse_heat(points: int) -> Task:
    network = dataclasses.replace(pinns.SENSED, points=points)
    readings = np.column_stack([pinns.SENSORS, network.equation.solution(*pinns.SENSORS.T)])

    def inside(w: Any, point: jax.Array) -> jax.Array:
        return _at(point, pinns.heat(w["k"]).residuals, network.field(w["net"]))

    def sensor(w: Any, reading: jax.Array) -> jax.Array:
        x, t, value = reading[:, None]
        return network.edge_weight**0.5 * (network.field(w["net"])(x, t) - value)

    return Task(
        pinns.inverse_heat(network, pinns.MODERN_BUDGET),
        {"inside": inside, "sensors": sensor},
        lambda batch: {"inside": batch.inside.T, "sensors": readings},
    )
