"""The QR factorisation of [I; B], with Q kept as reflectors.

A library's QR would form Q, or hand back reflectors that nothing in older JAX applies. Here
it factors a few panels, and matrix products do the rest. They skip the zeros of I.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

PANELS, NARROWEST = 8, 64  # the most panels, and the columns from which there is a second


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


class Factor(NamedTuple):
    """Every method takes a vector, or a matrix with a vector in each row.

    Attributes:
      panels: W and T of each block reflector, I - [I W]ᵀ T [I W].
      lower: Rᵀ.
    """

    panels: list[tuple[jax.Array, jax.Array]]
    lower: jax.Array

    @jax.jit
    def reflect(self, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two parts of Qᵀ [0; bottom]."""
        tops = []
        for w, t in self.panels:
            tops.append(-product(jnp.inner(bottom, w, precision="highest"), t))
            bottom = bottom + product(tops[-1], w)
        return jnp.concatenate(tops, axis=-1), bottom

    @jax.jit
    def reflect_back(self, top: jax.Array, bottom: jax.Array) -> jax.Array:
        """The bottom of Q [top; bottom]."""
        for w, t in reversed(self.panels):
            top, own = top[..., : -len(t)], top[..., -len(t) :]
            weights = product(own + jnp.inner(bottom, w, precision="highest"), t.T)
            bottom = bottom - product(weights, w)
        return bottom

    def solve(self, right: jax.Array, transposed: bool = False) -> jax.Array:
        """R⁻¹ or R⁻ᵀ times it."""
        found = jax.lax.linalg.triangular_solve(
            self.lower, jnp.atleast_2d(right), lower=True, transpose_a=transposed
        )
        return found.reshape(right.shape)


@jax.jit
def factor(columns: jax.Array) -> Factor:
    """`columns` is Bᵀ."""
    side, panels, blocks = len(columns), [], []
    width = -(-side // min(-(-side // NARROWEST), PANELS))
    for done in range(0, side, width):
        (w, corner), columns = _panel(columns[:width]), columns[width:]
        one, overlaps = jnp.eye(len(w), dtype=w.dtype), product(w, w.T)
        inverse = jnp.triu(overlaps) - one * (overlaps - 1) / 2
        t = jax.lax.linalg.triangular_solve(inverse, one)
        below = -product(product(columns, w.T), t)
        columns = columns + product(below, w)
        panels.append((w, t))
        blocks.append(jnp.pad(jnp.concatenate([corner, below]), ((done, 0), (0, 0))))
    return Factor(panels, jnp.concatenate(blocks, axis=1))


def _stacked(columns: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.eye(len(columns), dtype=columns.dtype), columns], axis=1).T


def _negative(lower: jax.Array) -> jax.Array:
    """Each reflector turns its diagonal entry's sign. A library skips that for a zero column."""
    return -jnp.sign(jnp.diag(lower))[None] * lower


@jax.custom_jvp
def _panel(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """W and Rᵀ."""
    packed, _ = jnp.linalg.qr(_stacked(columns), mode="raw")
    return packed[:, len(columns) :], _negative(jnp.tril(packed[:, : len(columns)]))


@_panel.defjvp
def _panel_derivative(primals: Any, tangents: Any) -> Any:
    """JAX has none for reflectors. Wᵀ = B (I - R)⁻¹ has one, but would lose digits."""

    def in_closed_form(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        lower = _negative(jnp.linalg.qr(_stacked(columns), mode="r").T)
        shifted = jnp.eye(len(lower), dtype=lower.dtype) - lower
        return jax.lax.linalg.triangular_solve(shifted, columns, left_side=True, lower=True), lower

    return _panel(*primals), jax.jvp(in_closed_form, primals, tangents)[1]
