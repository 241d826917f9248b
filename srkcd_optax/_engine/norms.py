"""Measures of vectors, for decisions. No derivative passes through them.

A derivative through a run thus treats the steps' lengths and weights as given, as
adaptive ODE solvers do. Their own derivatives are 0/0 at a minimum.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from srkcd_optax._calling.leaves import Vector
from srkcd_optax._stages import trees


def dot(left: Vector, right: Vector) -> jax.Array:
    return trees.dot(stop_gradient(left), stop_gradient(right))


def overlap(left: Vector, right: Vector) -> jax.Array:
    """The inner product of the absolute values."""
    return dot(trees.magnitudes(stop_gradient(left)), trees.magnitudes(stop_gradient(right)))


def length(vector: Vector) -> jax.Array:
    """The norm in one pass, for moves and for an objective's gradients, whose squares fit."""
    return jnp.sqrt(dot(vector, vector))


def norm(vector: Vector) -> jax.Array:
    """The norm in two passes, at any scale."""
    return trees.norm(stop_gradient(vector))


def unit(vector: Vector) -> tuple[Vector, jax.Array]:
    return trees.unit(stop_gradient(vector))


def entrywise(function: Any, *vectors: Vector) -> Vector:
    """Maps over the absolute values, and returns the first vector's dtypes."""

    def apply(*leaves: jax.Array) -> jax.Array:
        return function(*map(jnp.abs, leaves)).astype(leaves[0].dtype)

    return jax.tree.map(apply, *stop_gradient(vectors))
