"""Reads from a caller's function what its results cannot show. It is traced, and never run."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core

from srkcd_optax._calling.leaves import Vector

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
_ENTRYWISE = {
    *("max", "min", "clamp", "select_n", "add", "sub", "mul", "div", "neg", "abs", "sign"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("convert_element_type", "copy", "stop_gradient", "sharding_constraint", "reshard"),
}


class Sources(NamedTuple):
    """Where an array comes from.

    Attributes:
      leaves: those that it is computed from.
      entrywise: whether each entry needs only its own.
      untouched: whether it is one of them, merely handed through.
    """

    leaves: frozenset[int] = frozenset()
    entrywise: bool = True
    untouched: bool = False


def sources(function: Callable[[Vector], Vector], like: Vector) -> list[Sources]:
    """For each leaf of the result. An operation that is not known counts as mixing entries."""
    own = [Sources(frozenset([index]), untouched=True) for index in range(len(like))]
    return _follow(jax.make_jaxpr(function)(like).jaxpr, own)


def sums_over(jaxpr: Any, axis: Any) -> Iterator[tuple[int, ...]]:
    """The shape of each array that is summed over a named axis."""
    for equation in jaxpr.eqns:
        if equation.primitive.name.startswith("psum") and axis in equation.params["axes"]:
            yield from (result.aval.shape for result in equation.outvars)
        for inner in inner_jaxprs(equation):
            yield from sums_over(inner, axis)


def ends_by_dividing(jaxpr: Any, divisor: int) -> bool:
    """Whether each result is a quotient, and not as the derivative of an argument's quotient."""
    quotients = {
        equation.outvars[0]: equation.invars[0]
        for equation in jaxpr.eqns
        if equation.primitive.name == "div"
        and isinstance(equation.invars[1], core.Literal)
        and equation.invars[1].val == divisor
    }
    ends = all(not isinstance(x, core.Literal) and x in quotients for x in jaxpr.outvars)
    return ends and not any(x is y for x in quotients.values() for y in jaxpr.invars)


def inner_jaxprs(equation: Any) -> list[Any]:
    values = jax.tree.leaves(list(equation.params.values()))
    unwrapped = (x.jaxpr if isinstance(x, core.ClosedJaxpr) else x for x in values)
    return [x for x in unwrapped if isinstance(x, core.Jaxpr)]


def _follow(jaxpr: Any, arguments: list[Sources]) -> list[Sources]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Sources:
        return Sources() if isinstance(variable, core.Literal) else known.get(variable, Sources())

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(x) for x in equation.invars]
        if name in CALLS:
            results = _follow(inner_jaxprs(equation)[0], given)
        else:
            entrywise = all(
                x.entrywise
                and name in _ENTRYWISE
                and v.aval.shape == equation.outvars[0].aval.shape
                for x, v in zip(given, equation.invars, strict=True)
                if x.leaves
            )
            leaves = frozenset().union(*(x.leaves for x in given))
            results = [Sources(leaves, entrywise)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]
