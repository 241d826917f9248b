"""Loops that are compiled under `jit`, and run in Python outside it.

Outside `jit`, each call of a `jax.lax` loop compiles its body again, and keeps the
result. Caching the body instead would freeze the values that the loss closes over.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from srkcd_optax._stages import trees

Carry = TypeVar("Carry")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_compiling() -> bool:
    """Whether operations are being recorded, even those on constants."""
    return is_traced(jnp.logical_not(True))


def while_loop(
    goes_on: Callable[[Carry], Any], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    while not is_traced(flag := goes_on(carry)):
        if not flag:
            return carry
        carry = advance(carry)
    return jax.lax.while_loop(goes_on, advance, carry)


def repeat(
    times: int, advance: Callable[[Carry], Carry], carry: Carry, unroll: int | bool = False
) -> Carry:
    """A loop of fixed length, which can be differentiated in reverse."""
    if times > 0 and is_compiling():
        return jax.lax.scan(lambda c, _: (advance(c), None), carry, length=times, unroll=unroll)[0]
    for _ in range(times):
        carry = advance(carry)
    return carry


def mapped(function: Callable[[jax.Array], Any], items: jax.Array, at_once: int) -> Any:
    """As `jax.vmap`, with the memory of `at_once` items."""
    if is_compiling():
        return jax.lax.map(function, items, batch_size=at_once)
    parts = [jax.vmap(function)(items[i : i + at_once]) for i in range(0, len(items), at_once)]
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)


def recorded(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """`function`, traced once for all the stages of an update that is not jitted.

    A loop inside it would otherwise be compiled again in every stage.
    """
    program, result = jax.make_jaxpr(function, return_shape=True)(like)
    run, structure = jaxpr_as_fun(program), jax.tree.structure(result)
    return lambda given: jax.tree.unflatten(structure, run(*jax.tree.leaves(given)))


def either(
    condition: jax.Array, yes: Callable[..., Any], no: Callable[..., Any], *given: Any
) -> Any:
    """`no` must be cheap. Outside `jit` it always runs, so that the first call compiles it."""
    if is_traced(condition):
        return jax.lax.cond(condition, yes, no, *given)
    otherwise = no(*given)
    return yes(*given) if condition else otherwise


def when(condition: jax.Array, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Advances once, or not at all."""
    return either(condition, advance, lambda same: same, carry)


def rarely(condition: jax.Array, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """As `when`, but an idle call copies nothing, and under `vmap` it computes nothing."""
    once = while_loop(lambda c: c[0], lambda c: (c[0] & False, advance(c[1])), (condition, carry))
    return once[1]


def settled(arrays: Carry) -> Carry:
    """The arrays, which a CPU has to finish before they are read, and not once for each reader.

    There, `optimization_barrier` stops no fusion. It does hide that a loop never turns.
    """
    return _settled(arrays) if is_compiling() else arrays


@jax.jit  # to be traced once
def _settled(arrays: Carry) -> Carry:
    def through_a_loop(given: Carry) -> Carry:
        return rarely(jax.lax.optimization_barrier(jnp.array(False)), trees.zeros_like, given)

    return jax.lax.platform_dependent(arrays, cpu=through_a_loop, default=lambda same: same)
