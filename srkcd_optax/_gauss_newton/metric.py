"""Solves with M = AᵀA + I, where A is the Jacobian with scaled columns, by one QR factor."""

import abc
import functools

import jax
import jax.numpy as jnp

from srkcd_optax._calling import replicas
from srkcd_optax._gauss_newton import householder
from srkcd_optax._gauss_newton.householder import product
from srkcd_optax._gauss_newton.residuals import Residuals
from srkcd_optax._gauss_newton.sketch import Sketch
from srkcd_optax._stages import loops, trees

MAX_ENTRIES = 2**28
REFINEMENTS = 2  # steps of conjugate gradients on the true Jacobian


def check_size(residuals: Residuals, max_entries: int | None) -> None:
    max_entries = MAX_ENTRIES if max_entries is None else max_entries
    rows, columns = residuals.rows * replicas.count(residuals.axis_name), residuals.columns
    widest = residuals.widest
    entries = max(min(rows, columns), widest) * columns
    if entries > max_entries:
        gigabytes = entries * jnp.dtype(residuals.dtype).itemsize / 1e9
        split = ", with fewer in each example" if widest > min(rows, columns) else ""
        raise ValueError(
            f"{rows:,} residuals of {columns:,} parameters need a matrix of {entries:,} entries "
            f"({gigabytes:.2g} GB, and a few times that to work with), but max_entries is "
            f"{max_entries:,}. Use srkcd_kronecker, which takes the same loss and call, or fewer "
            f"residuals{split}, or raise max_entries."
        )


class Metric(abc.ABC):
    """Residuals are a replica's own, and all else is shared.

    Attributes:
      sweeps: through the batch, that `direction` makes.
      long: the root mean square of a long move, over each entry's size or magnitude.
    """

    sweeps, long = 0, 1.0

    def __init__(self, sketch: Sketch, matrix: jax.Array) -> None:
        self._sketch, self._matrix = sketch, matrix

    @abc.abstractmethod
    def inverse(self, vectors: jax.Array) -> jax.Array:
        """M⁻¹ v, for each row v."""

    @abc.abstractmethod
    def _fit(self, rows: jax.Array) -> jax.Array:
        """M⁻¹ Aᵀ r, through Q. Rounding in Aᵀ r would cost half the digits."""

    def direction(self, residuals: jax.Array, force: jax.Array) -> jax.Array:
        """M⁻¹ (Aᵀ r + force)."""
        return self._fit(self._sketch(residuals)) + self.inverse(force)

    def correction(self, change: jax.Array, move: jax.Array) -> jax.Array:
        """The direction for the part of a change in the residuals that A did not predict."""
        return self._fit(self._sketch(change) - product(self._matrix, move))


class Wide(Metric):
    """[I; Aᵀ] = Q R."""

    long = 0.2  # some long move fits any one batch, and undoes what the others have taught

    @functools.cached_property
    def _factor(self) -> householder.Factor:
        return householder.factor(self._matrix)

    def inverse(self, vectors: jax.Array) -> jax.Array:
        top, bottom = self._factor.reflect(vectors)
        return self._factor.reflect_back(jnp.zeros_like(top), bottom)

    def _fit(self, rows: jax.Array) -> jax.Array:
        top = self._factor.solve(rows, transposed=True)
        return self._factor.reflect_back(top, jnp.zeros_like(self._matrix[0]))


class Tall(Metric):
    """[I; A] = Q R."""

    @functools.cached_property
    def _factor(self) -> householder.Factor:
        return householder.factor(self._matrix.T)

    def inverse(self, vectors: jax.Array) -> jax.Array:
        return self._factor.solve(self._factor.solve(vectors, transposed=True))

    def _fit(self, rows: jax.Array) -> jax.Array:
        return self._factor.solve(self._factor.reflect(rows)[0])


class Sketched(Tall):
    """[I; S A] = Q R. Alone, a sketch would fit its own noise, so `direction` is refined."""

    sweeps = 2 * REFINEMENTS + 1

    def __init__(
        self, sketch: Sketch, matrix: jax.Array, residuals: Residuals, scales: jax.Array
    ) -> None:
        super().__init__(sketch, matrix)
        self._residuals, self._scales = residuals, scales

    def direction(self, residuals: jax.Array, force: jax.Array) -> jax.Array:
        """Conjugate gradients, preconditioned by the factor, from the sketch's best multiple."""
        true, scales = self._residuals, self._scales

        def dot(left: jax.Array, right: jax.Array) -> jax.Array:
            return replicas.mean(jnp.sum(left * right), true.axis_name)

        def along(way: jax.Array, x: jax.Array, left: jax.Array) -> tuple[jax.Array, jax.Array]:
            image = true.push(scales * way)
            slope = dot(image, left) + jnp.sum(way * (force - x))
            length = trees.ratio(slope, dot(image, image) + jnp.sum(way**2))
            return x + length * way, left - length * image

        def refine(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, left, way, last = carry
            gradient = jnp.where(scales != 0, scales * true.pull(left), 0) + force - x
            preconditioned = self.inverse(gradient)
            square = jnp.sum(gradient * preconditioned)
            way = preconditioned + trees.ratio(square, last) * way
            return *along(way, x, left), way, square

        rough = super().direction(residuals, force)
        zeros = jnp.zeros_like(rough)
        first: tuple[jax.Array, ...] = *along(rough, zeros, residuals), zeros, zeros[0]
        refined = loops.repeat(REFINEMENTS, refine, first)[0]
        # A held entry's column may not be finite.
        return jnp.where(jnp.all(jnp.isfinite(refined)), refined, rough)


def factored(residuals: Residuals, sketch: Sketch, rows: jax.Array, scales: jax.Array) -> Metric:
    """`rows` is S J. A scale of 0 clears even a column that is not finite."""
    matrix = jnp.where((scales != 0)[None], rows * scales[None], 0)
    if not sketch.is_whole:
        return Sketched(sketch, matrix, residuals, scales)
    return (Wide if len(matrix) < len(scales) else Tall)(sketch, matrix)
