"""Takes a traced function apart. A program is a closed jaxpr."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from srkcd_optax._calling.jaxprs import CALLS, inner_jaxprs


def uses(jaxpr: Any, primitive: str) -> bool:
    return any(
        equation.primitive.name == primitive
        or any(uses(inner, primitive) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def opened(program: Any) -> tuple[Any, list[Any]]:
    """The program with its constants as first arguments, and those constants."""
    jaxpr = program.jaxpr
    arguments = [*jaxpr.constvars, *jaxpr.invars]
    return _program(jaxpr, arguments, jaxpr.outvars, jaxpr.eqns), list(program.consts)


def source(program: Any, value: Any, first: int) -> tuple[Any, list[Any]] | None:
    """The equation that computes one of the program's values, inside any calls, if one does.

    With it come the programs that, one after another, lead from the arguments to that equation's,
    from its `first` on.
    """
    equation = next((e for e in program.jaxpr.eqns if any(x is value for x in e.outvars)), None)
    if equation is None:
        return None
    if (called := _called(equation)) is None:
        return equation, [_part(program, equation.invars[first:])]
    result = called.jaxpr.outvars[list(equation.outvars).index(value)]
    for inside, outside in zip(called.jaxpr.invars, equation.invars, strict=True):
        if result is inside:
            return source(program, outside, first)
    found = source(called, result, first)
    return found and (found[0], [_part(program, equation.invars), *found[1]])


def run(program: Any, arguments: Sequence[Any], origin: Sequence[Any] | None = None) -> list[Any]:
    """The results. With an `origin`, each `stop_gradient` gives what it gives for those arguments.

    That is the function whose derivative JAX takes there. Loops, branches and functions
    with a derivative of their own are not entered.
    """
    if origin is None or not uses(program.jaxpr, "stop_gradient"):
        return core.jaxpr_as_fun(program)(*arguments)
    stopped: list[Any] = []

    def note(value: Any) -> Any:
        stopped.append(jax.lax.stop_gradient(value))
        return stopped[-1]

    _run(program, origin, note)
    return _run(program, arguments, lambda _: stopped.pop(0))


def _run(program: Any, arguments: Sequence[Any], stop: Callable[[Any], Any]) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atoms: Iterable[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        called, inputs = _called(equation), _variables(equation.invars)
        name = equation.primitive.name
        if name == "stop_gradient":
            results = [stop(*read(equation.invars))]
        elif called is not None and "custom" not in name and uses(called.jaxpr, "stop_gradient"):
            results = _run(called, read(equation.invars), stop)
        else:
            alone = _program(jaxpr, inputs, equation.outvars, [equation])
            results = core.jaxpr_as_fun(alone)(*read(inputs))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _part(program: Any, results: Sequence[Any]) -> Any:
    """From the program's arguments to some of its values, without the work for the others."""
    jaxpr, needed, equations = program.jaxpr, set(_variables(results)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
            equations.append(equation)
    return _program(jaxpr, jaxpr.invars, results, equations[::-1], program.consts)


def _called(equation: Any) -> Any:
    """The program that an equation only calls, or None."""
    if equation.primitive.name not in CALLS:
        return None
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return inner if isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, [])


def _program(like: Any, arguments: Any, results: Any, equations: Any, constants: Any = ()) -> Any:
    """`constants` are the values of `like`'s own, if it is to keep them."""
    blank = {"arg_names": ("",) * len(arguments), "result_paths": ("",) * len(results)}
    closed, names = like.constvars[: len(constants)], like.debug_info._replace(**blank)
    jaxpr = core.Jaxpr(closed, arguments, results, equations, like.effects, names)
    return core.ClosedJaxpr(jaxpr, list(constants))


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, core.Literal)]
