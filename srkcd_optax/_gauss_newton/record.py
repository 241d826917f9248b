"""How a loss leaves its residuals in the program that JAX traces, and how they are found there.

A `least_squares` passes its value through `mark`, an identity that also takes what the residuals
are computed from. That survives whatever only traces the loss: `jax.jit`, `jax.checkpoint`, or a
driver that has converted its closure. It is never compiled, and derivatives drop it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from srkcd_optax._gauss_newton import programs
from srkcd_optax._stages.trees import Tree

NOT_SQUARES = (
    "srkcd_gauss_newton needs residuals, so value_fn must be a least_squares. Where the loss was\n"
    "    def loss(params, batch): return jnp.mean((model(params, batch['x']) - batch['y']) ** 2)\n"
    "write the residuals of ONE example:\n"
    "    loss = so.least_squares(lambda params, example: "
    "model(params, example['x']) - example['y'])\n"
    "For a loss that is no sum of squares, use srkcd_kronecker."
)
_ALTERED = (
    "value_fn must return the result of one least_squares as it is, but does more with it. Pass "
    "factors as weights=, and make a penalty or another loss one more term: "
    "least_squares({'data': ..., 'penalty': ...})."
)


class Operands(NamedTuple):
    """The arrays of one term. Its function closes over the `captured` ones, such as parameters."""

    captured: list[Any]
    examples: list[Any]
    weight: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """What `mark` leaves behind.

    Attributes:
      terms: for each, the program from its captured arrays and one example to the residuals.
      structure: that of the list of their `Operands`.
    """

    terms: list[Any]
    structure: Any


def full_precision() -> Any:
    """A context in which products are not rounded, unless the user has chosen a precision."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def traced(
    residuals: Callable[[Tree], jax.Array], examples: Tree, weight: Any
) -> tuple[Any, Operands]:
    """A term's part of a record."""
    found = []

    def trace(example: Tree) -> None:
        with full_precision():
            found.append(jax.make_jaxpr(residuals)(example))

    jax.vmap(trace)(examples)  # which gives one example its sharding
    program, captured = programs.opened(found[0])
    return program, Operands(captured, jax.tree.leaves(examples), weight)


def mark(value: jax.Array, terms: list[tuple[Any, Operands]]) -> jax.Array:
    operands, structure = jax.tree.flatten([operands for _, operands in terms])
    return _MARK.bind(value, *operands, record=Record([program for program, _ in terms], structure))


def find(loss: Any) -> tuple[Record, list[Any]]:
    """The record in a loss's program, and the programs that lead to its flattened operands."""
    found = programs.source(loss, loss.jaxpr.outvars[0], first=1)
    if found is None or found[0].primitive is not _MARK:
        raise TypeError(_ALTERED if programs.uses(loss.jaxpr, _MARK.name) else NOT_SQUARES)
    return found[0].params["record"], found[1]


_MARK = core.Primitive("least_squares")
_MARK.def_impl(lambda value, *_, record: value)
_MARK.def_abstract_eval(lambda value, *_, record: value)
mlir.register_lowering(_MARK, lambda context, value, *_, record: [value])
ad.primitive_jvps[_MARK] = lambda values, tangents, record: (values[0], tangents[0])
batching.primitive_batchers[_MARK] = lambda values, axes, record: (values[0], axes[0])
