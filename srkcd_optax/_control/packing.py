"""Keeps two vectors in the memory of one, each with half the bits.

`AdaptiveState` is a stored format with one field shaped like the parameters, and needs
two: the probe and the last move. Two digits are enough for either.
"""

import jax
import jax.numpy as jnp
from jax.lax import bitcast_convert_type, stop_gradient

from srkcd_optax._calling.leaves import Vector


def pack(front: Vector, back: Vector) -> Vector:
    """Read as plain numbers, the result is `front` to within 1%."""
    return jax.tree.map(_pack, stop_gradient(front), stop_gradient(back))


def unpack_back(packed: Vector) -> Vector:
    return jax.tree.map(_unpack_back, stop_gradient(packed))


def _pack(front: jax.Array, back: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(front):
        return jax.lax.complex(_pack(front.real, back.real), _pack(front.imag, back.imag))
    half = 4 * front.dtype.itemsize
    high, low = (bitcast_convert_type(x, f"uint{2 * half}") >> half for x in (front, back))
    return bitcast_convert_type(high << half | low, front.dtype)


def _unpack_back(packed: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(packed):
        return jax.lax.complex(_unpack_back(packed.real), _unpack_back(packed.imag))
    half = 4 * packed.dtype.itemsize
    return bitcast_convert_type(
        bitcast_convert_type(packed, f"uint{2 * half}") << half, packed.dtype
    )
