"""The Gauss-Newton matrix, on the smaller side of the Jacobian, and solves with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from srkcd_optax._calling import replicas
from srkcd_optax._calling.replicas import AxisName
from srkcd_optax._gauss_newton.chain import Gaps
from srkcd_optax._gauss_newton.residuals import Residuals
from srkcd_optax._stages import loops, trees, versions

ROUNDING = 3  # times ε, the root of the side and the diagonal: what Cholesky needs beyond λ
FLOOR = 1e-3  # times ε and the mean diagonal entry: the least shift
STRAY = 0.2  # of the sizes for a move, and of the residuals for the error of J's prediction
MAX_ENTRIES = 2**28
HELD_ENTRIES = 2**24  # a larger Jacobian with more rows than columns is never held
CHUNK_ENTRIES = 2**22


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def gram_of(rows: jax.Array) -> jax.Array:
    """rows rowsᵀ, as one product. Forming half of it in stripes can hang XLA's CPU compiler."""
    # In float64 alone, that compiler's product takes twice as long with a transpose folded in.
    left = jax.lax.optimization_barrier(rows) if rows.dtype == jnp.float64 else rows
    return product(left, rows.T)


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


class Jacobian(NamedTuple):
    """J at the update's start, for all replicas.

    Attributes:
      matrix: J itself if it has fewer rows than columns, and otherwise JᵀJ.
      pull: None in the first case, and r ↦ Jᵀr in the second.
      gather: from a replica's residuals to all of them.
    """

    matrix: jax.Array
    pull: Callable[[jax.Array], jax.Array] | None
    gather: Callable[[jax.Array], jax.Array]

    @property
    def squared_columns(self) -> jax.Array:
        return jnp.sum(self.matrix**2, axis=0) if self.pull is None else jnp.diag(self.matrix)


def linearise(residuals: Residuals, factors: jax.Array) -> Jacobian:
    """Each column is multiplied by its factor. A factor of 0 clears even one that is not finite."""
    axis_name = residuals.axis_name
    copies = replicas.count(axis_name)

    def scaled(rows: jax.Array) -> jax.Array:
        return jnp.where((factors != 0)[None], rows * factors[None], 0)

    def gather(rows: jax.Array) -> jax.Array:
        return replicas.gather(rows, axis_name) / copies**0.5

    def whole() -> jax.Array:
        blocks = [residuals.jacobian(i, term.examples) for i, term in enumerate(residuals.terms)]
        return scaled(jnp.concatenate(blocks))

    if residuals.is_wide:
        return Jacobian(gather(whole()), None, gather)
    if residuals.rows * residuals.columns <= HELD_ENTRIES:
        rows = whole()
        gram, pull = gram_of(rows.T), lambda r: product(r, rows)
    else:
        raw = residuals.at_start[1]
        gram, pull = _in_chunks(residuals, scaled, axis_name), lambda r: scaled(raw(r)[None])[0]
    return Jacobian(
        replicas.mean(gram, axis_name), lambda r: replicas.mean(pull(r), axis_name), gather
    )


def _in_chunks(
    residuals: Residuals, scaled: Callable[[jax.Array], jax.Array], axis_name: AxisName
) -> jax.Array:
    """JᵀJ, from a few examples at a time."""
    gram = replicas.apart(jnp.zeros((residuals.columns,) * 2, residuals.dtype), axis_name)
    for index in range(len(residuals.terms)):
        gram = _add_term(gram, residuals, index, scaled)
    return gram


def _add_term(
    gram: jax.Array, residuals: Residuals, index: int, scaled: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    term, width = residuals.terms[index], residuals.terms[index].width
    chunks = -(-term.size // max(CHUNK_ENTRIES // (width * residuals.columns), 1))
    length = -(-term.size // chunks)

    def folded(examples: jax.Array) -> jax.Array:
        """A chunk takes every so-manyth example, so that it is spread over a batch's shards."""
        whole, spare = versions.replicated(jnp.asarray(examples)), chunks * length - term.size
        padded = jnp.concatenate([whole, whole[:spare]]) if spare else whole
        return padded.reshape(length, chunks, *whole.shape[1:])

    def add(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        chunk, gram = carry
        examples = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, chunk, 1, False), table)
        place = jnp.arange(length * width, dtype=jnp.int32) // width
        is_real = chunk + chunks * place < term.size
        rows = jnp.where(is_real[:, None], scaled(residuals.jacobian(index, examples)), 0)
        return chunk + 1, gram + gram_of(rows.T)

    table = jax.tree.map(folded, term.examples)
    return loops.repeat(chunks, add, (jnp.int32(0), gram))[1]


class Metric:
    """The factor of the shifted Gauss-Newton matrix of J D, for a diagonal D.

    The chain's `rows` count as J's. They are diagonal and join the shift, which stays a multiple
    of I if D shrinks.

    Attributes:
      shift: λ, raised to the floor.
      is_factored: whether Cholesky succeeded.
    """

    def __init__(
        self, jacobian: Jacobian, rows: jax.Array, diagonal: jax.Array, shift: jax.Array
    ) -> None:
        self._jacobian, self._chain = jacobian, rows
        if jacobian.pull is None:
            squares = jnp.sum((jacobian.matrix * diagonal[None]) ** 2, axis=1)
        else:
            squares = diagonal * jnp.diag(jacobian.matrix) * diagonal
        epsilon = trees.epsilon(squares.dtype)
        usual = trees.ratio(jnp.sum(epsilon * squares), jnp.sum(squares > 0).astype(squares.dtype))
        self.shift = jnp.maximum(shift, FLOOR * usual)
        stiffness = trees.ratio((rows * diagonal) ** 2, self.shift)
        self._diagonal = diagonal = diagonal * jax.lax.rsqrt(1 + stiffness)
        if jacobian.pull is None:
            self._rows = jacobian.matrix * diagonal[None]
            gram = gram_of(self._rows)
        else:
            gram = diagonal[:, None] * jacobian.matrix * diagonal[None]
        margin = ROUNDING * len(gram) ** 0.5 * epsilon
        self._added = self.shift + margin * jnp.diag(gram)
        # The upper factor, whose solves are the faster on a CPU. It is NaN if Cholesky fails.
        self._factor = jax.lax.linalg.cholesky(
            gram + jnp.diag(self._added), symmetrize_input=False
        ).T
        self.is_factored = jnp.all(jnp.isfinite(jnp.diag(self._factor)))

    @property
    def is_tall(self) -> bool:
        return self._jacobian.pull is not None

    def direction(self, gaps: Gaps, stiff_only: bool = False) -> jax.Array:
        """D (D JᵀJ D + λ)⁻¹ D Jᵀ r.

        `stiff_only` multiplies each singular direction by its σ² / (σ² + λ) once more.
        """
        pull, diagonal = self._jacobian.pull, self._diagonal
        chain = diagonal * self._chain * gaps.chain
        if pull:
            found = self._solve(diagonal * pull(gaps.own) + chain)
        else:
            chain = trees.ratio(chain, self.shift)
            found = self._solve(self._jacobian.gather(gaps.own) - product(self._rows, chain))
        if stiff_only:
            found -= self._solve(self._added * found)
        return diagonal * (found if pull else product(found, self._rows) + chain)

    def strays(self, move: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
        """Whether J is wide, the move is long, and J has mispredicted the residuals after it.

        Some such move fits any batch, and undoes what the other batches have taught.
        """
        if self._jacobian.pull:
            return jnp.bool_(False)
        before, after = map(self._jacobian.gather, (before, after))
        error = after - before - product(self._jacobian.matrix, move)
        entries = jnp.sum(self._diagonal > 0).astype(move.dtype)
        is_long = jnp.sum(move**2) > STRAY**2 * entries
        return is_long & (trees.norm(error) > STRAY * trees.norm(before))

    def _solve(self, right: jax.Array) -> jax.Array:
        return cho_solve((self._factor, False), right)
