"""SOAP, as a baseline: Adam in the eigenvectors of Shampoo's statistics.

N. Vyas, D. Morwani, R. Zhao, M. Kwun, I. Shapira, D. Brandfonbrener, L. Janson and S. Kakade,
"SOAP: Improving and Stabilizing Shampoo using Adam", arXiv:2409.11321.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_EXACT = jax.lax.Precision.HIGHEST
_EPSILON = 1e-8


class _Leaf(NamedTuple):
    """The moments, the second one in the rotated basis, and two matrices for each rotated axis."""

    mean: jax.Array
    mean_square: jax.Array
    covariances: dict[int, jax.Array]
    bases: dict[int, jax.Array]


class SoapState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    leaves: list[_Leaf]


def soap(
    learning_rate: Any,
    b1: Any = 0.95,
    b2: Any = 0.95,
    *,
    interval: int = 10,
    max_side: int = 1024,
    rotate_vectors: bool = False,
) -> optax.GradientTransformation:
    """The first update only finds the bases, and is zero.

    Args:
      learning_rate: a number or a schedule.
      b1: the weight on the past in the gradient's mean.
      b2: the same in its mean square and in the covariances.
      interval: the updates between two power iterations on the bases.
      max_side: a longer axis is not rotated.
      rotate_vectors: the paper leaves leaves with one axis to plain Adam.
    """

    def start(param: jax.Array) -> _Leaf:
        shape = param.shape if param.ndim > 1 or rotate_vectors else ()
        sides = {axis: n for axis, n in enumerate(shape) if 1 < n <= max_side}
        bases = {axis: jnp.eye(n, dtype=param.dtype) for axis, n in sides.items()}
        zeros = jnp.zeros_like(param)
        return _Leaf(zeros, zeros, jax.tree.map(jnp.zeros_like, bases), bases)

    def init_fn(params: Any) -> SoapState:
        return SoapState(jnp.zeros((), jnp.int32), [start(p) for p in jax.tree.leaves(params)])

    def advance(leaf: _Leaf, gradient: jax.Array, count: jax.Array) -> tuple[jax.Array, _Leaf]:
        seen = jnp.where(count > 0, gradient, 0)
        mean = b1 * leaf.mean + (1 - b1) * seen
        mean_square = b2 * leaf.mean_square + (1 - b2) * _rotate(seen, leaf.bases) ** 2
        age = jnp.maximum(count, 1)
        scaled = _rotate(mean, leaf.bases) / (jnp.sqrt(mean_square) + _EPSILON)
        direction = _rotate(scaled, {axis: q.T for axis, q in leaf.bases.items()})
        covariances = {
            axis: b2 * old + (1 - b2) * _covariance(gradient, axis)
            for axis, old in leaf.covariances.items()
        }
        unbiased = jnp.sqrt(1 - b2**age) / (1 - b1**age)
        return unbiased * direction, _Leaf(mean, mean_square, covariances, leaf.bases)

    def update_fn(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        gradients, structure = jax.tree.flatten(updates)
        steps = [advance(*pair, state.count) for pair in zip(state.leaves, gradients, strict=True)]
        leaves = jax.lax.switch(
            jnp.where(state.count == 0, 0, jnp.where(state.count % interval == 0, 1, 2)),
            [lambda leaves, f=f: list(map(f, leaves)) for f in (_solve, _iterate, lambda x: x)],
            [leaf for _, leaf in steps],
        )
        directions = jax.tree.unflatten(structure, [direction for direction, _ in steps])
        return directions, SoapState(state.count + 1, leaves)

    direction = optax.GradientTransformation(init_fn, update_fn)
    return optax.chain(direction, optax.scale_by_learning_rate(learning_rate))


def _rotate(array: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for axis, basis in bases.items():
        array = jnp.moveaxis(jnp.tensordot(array, basis, (axis, 0), precision=_EXACT), -1, axis)
    return array


def _covariance(gradient: jax.Array, axis: int) -> jax.Array:
    others = [a for a in range(gradient.ndim) if a != axis]
    return jnp.tensordot(gradient, gradient, (others, others), precision=_EXACT)


def _solve(leaf: _Leaf) -> _Leaf:
    bases = {axis: jnp.linalg.eigh(c)[1][:, ::-1] for axis, c in leaf.covariances.items()}
    return leaf._replace(bases=bases)


def _iterate(leaf: _Leaf) -> _Leaf:
    """One power iteration. QR needs the columns by falling eigenvalue, and the moment follows."""
    bases, mean_square = {}, leaf.mean_square
    for axis, basis in leaf.bases.items():
        image = jnp.matmul(leaf.covariances[axis], basis, precision=_EXACT)
        order = jnp.argsort(-jnp.sum(basis * image, axis=0))
        bases[axis] = jnp.linalg.qr(image[:, order])[0]
        mean_square = jnp.take(mean_square, order, axis)
    return leaf._replace(mean_square=mean_square, bases=bases)
