"""Lengths and directions whose derivatives neither overflow nor turn into NaN."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Vector, basis, cross, dot, nan_unless, select, total


def leading_sign(x: Vector) -> Array:
    """The sign, ±1, of the first component that is not zero."""
    leading = x[-1]
    for part in x.parts[-2::-1]:
        leading = jnp.where(part != 0, part, leading)
    return jnp.where(leading < 0, -1, 1).astype(leading.dtype)


def across(u: Vector, x: Vector) -> Vector:
    """The part of `x` across the unit vector `u`."""
    # The last factor is 1 / ‖u‖² to first order: it cancels the rounding in u's length.
    return x - u * (dot(u, x) * (2 - dot(u, u)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def unit_and_gain(x: Vector, canonical: bool) -> tuple[Vector, Array]:
    """`(g x, g)` with |g| = 1 / ‖x‖; g is signed to make g x `canonical`."""
    square = dot(x, x)
    root = jnp.sqrt(square)
    # Unlike rsqrt, root / square is NaN when the square is 0 or has overflowed. With
    # the sign inside the division XLA decides it once, and not anew in each kernel.
    gain = (root * leading_sign(x) if canonical else root) / square
    return x * gain, gain


@unit_and_gain.defjvp
def _unit_and_gain_jvp(
    canonical: bool, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[tuple[Vector, Array], tuple[Vector, Array]]:
    u, gain = unit_and_gain(primals[0], canonical)
    (dx,) = tangents
    return (u, gain), (across(u, dx) * gain, -gain * (gain * dot(u, dx)))


def unit(x: Vector, *, canonical: bool = False) -> Vector:
    """x / ‖x‖ for lengths whose square is a normal float; NaN otherwise."""
    return unit_and_gain(x, canonical)[0]


def branch_sign(x: Vector) -> Array:
    """`leading_sign` of a computed `x`, as `unit(x, canonical=True)` decides it."""
    gain = unit_and_gain(lax.stop_gradient(x), True)[1]
    return jnp.where(gain < 0, -1, 1).astype(gain.dtype)


def fused_inverse_root(square: Array) -> Array:
    """1 / √square by Newton's method; NaN unless `square` is a positive normal float.

    XLA gives a shared square root a loop of its own. This stays in the caller's, which
    pays where reading the input is the main cost. It is not meant to be differentiated.
    """
    info, narrow = jnp.finfo(square.dtype), square.dtype.itemsize == 4
    # Halving the bits halves the exponent, for a first guess within 4%.
    bits = lax.bitcast_convert_type(square, jnp.int32 if narrow else jnp.int64)
    guess = (0x5F375A86 if narrow else 0x5FE6EB50C7B537A9) - (bits >> 1)
    root = lax.bitcast_convert_type(guess, square.dtype)
    root = root * nan_unless((square >= info.tiny) & (square <= info.max), root)
    for _ in range(3 if narrow else 4):
        root = root + root * (0.5 - 0.5 * (square * root) * root)
    return root


def largest(x: Vector) -> Array:
    """The largest magnitude among the components, as a constant."""
    return functools.reduce(jnp.maximum, lax.stop_gradient(x).map(jnp.abs))


def rescaled(x: Vector) -> Vector:
    """`x` with its largest component at ±1, for a function that ignores its scale."""
    size = largest(x)
    return x / jnp.where(size == 0, 1, size)


def rescaled_output(x: Vector) -> Vector:
    """`rescaled`, held constant where `x` is so small that derivatives would overflow."""
    scaled = rescaled(x)
    vanishing = largest(x) < float(jnp.finfo(x[0].dtype).tiny) ** 0.5
    return select(vanishing, lax.stop_gradient(scaled), scaled)


def direction(x: Vector) -> Vector:
    """x / ‖x‖ at any scale; NaN at zero."""
    return unit(rescaled(x))


def direction_or(x: Vector, fallback: Vector) -> Vector:
    return unit(select(largest(x) == 0, fallback, rescaled(x)))


def axis_of(x: Vector) -> Vector:
    """x / ‖x‖ at any scale; at zero the first axis, with derivative 0."""
    return direction_or(x, basis(x)[0])


@jax.custom_jvp
def length(x: Vector) -> Array:
    """‖x‖ at any scale, with derivative 0 at zero."""
    scaled, size = rescaled(x), largest(x)
    return size * jnp.sqrt(dot(scaled, scaled))


@length.defjvp
def _length_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return length(x), jnp.where(largest(x) == 0, 0, dot(axis_of(x), dx))


def perpendicular(x: Vector) -> Vector:
    """Some vector across `x`, of about its length: +z for +x."""
    a, b, c = x
    zero = jnp.zeros_like(a)
    return select(abs(a) >= abs(b), Vector((-c, zero, a)), Vector((zero, c, -b)))


def reduced_by(b: Vector, a: Vector) -> Vector:
    """b ∓ a if that is shorter than b, and b if not: exact where b is close to ±a.

    The choice is made by sums alone, which every kernel rounds alike.
    """
    size = total(b.map(jnp.abs))
    near, opposite = (total(gap.map(jnp.abs)) < size for gap in (b - a, b + a))
    return select(near, b - a, select(opposite, b + a, b))


def careful_cross(a: Vector, b: Vector) -> Vector:
    """a × b for `rescaled` vectors: across both even when they are nearly parallel.

    A fused multiply-add makes the plain a × a rounding noise instead of 0.
    """
    return cross(a, reduced_by(b, a))
