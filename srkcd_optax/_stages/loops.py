"""Loops that are compiled under `jit`, and run in Python outside it.

Outside `jit`, each call of a `jax.lax` loop compiles its body again, and keeps the
result. Caching the body instead would freeze the values that the loss closes over.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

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
