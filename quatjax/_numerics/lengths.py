"""Lengths and directions whose derivatives neither overflow nor turn into NaN."""

from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import basis, cross, dot, select, signs, stop_gradient


def leading_sign(x: Vector) -> Array:
    """The sign, ±1, of the first component that is not zero."""
    leading = x.leading()
    return signs(leading < 0, leading)


def across(u: Vector, x: Vector) -> Vector:
    """The part of `x` across the unit vector `u`."""
    # The last factor is 1 / ‖u‖² to first order: it cancels the rounding in u's length.
    return x - u * (dot(u, x) * (2 - dot(u, u)))


@Need.SPEED.with_static_last
def unit_and_gain(x: Vector, canonical: bool) -> tuple[Vector, Array]:
    """`(g x, g)` with |g| = 1 / ‖x‖; g is signed to make g x `canonical`."""
    gain = xp.inverse_root(dot(x, x), leading_sign(x) if canonical else None)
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
    gain = unit_and_gain(stop_gradient(x), True)[1]
    return signs(gain < 0, gain)


def largest(x: Vector) -> Array:
    """The largest magnitude among the components, as a constant."""
    return abs(stop_gradient(x)).max()


def rescaled(x: Vector) -> Vector:
    """`x` with its largest component at ±1, for a function that ignores its scale."""
    size = largest(x)
    return x / xp.where(size == 0, 1, size)


def rescaled_output(x: Vector, for_zero: Vector | None = None) -> Vector:
    """`rescaled`, held constant where `x` is so small that derivatives would overflow."""
    size = largest(x)
    is_zero = size == 0
    scaled = x / xp.where(is_zero, xp.constant(1.0, size), size)
    held = stop_gradient(scaled)
    held = held if for_zero is None else select(is_zero, for_zero, held)
    return select(size < float(xp.finfo(size.dtype).tiny) ** 0.5, held, scaled)


def direction(x: Vector) -> Vector:
    """x / ‖x‖ at any scale; NaN at zero."""
    return unit(rescaled(x))


def direction_or(x: Vector, fallback: Vector) -> Vector:
    return unit(select(largest(x) == 0, fallback, rescaled(x)))


def axis_of(x: Vector) -> Vector:
    """x / ‖x‖ at any scale; at zero the first axis, with derivative 0."""
    return direction_or(x, basis(x)[0])


@Need.SPEED
def length(x: Vector) -> Array:
    """‖x‖ at any scale, with derivative 0 at zero."""
    scaled, size = rescaled(x), largest(x)
    return size * xp.sqrt(xp.where(size == 0, 1, dot(scaled, scaled)))


@length.defjvp
def _length_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    # A choice of the tangent would turn a NaN cotangent into 0.
    return length(x), dot(select(largest(x) == 0, x * 0, axis_of(x)), dx)


def perpendicular(x: Vector) -> Vector:
    """Some vector across `x`, of about its length: +z for +x."""
    a, b, c = x
    zero = xp.zeros_like(a)
    return select(abs(a) >= abs(b), Vector((-c, zero, a)), Vector((zero, c, -b)))


def reduced_by(b: Vector, a: Vector) -> Vector:
    """b ∓ a if that is shorter than b, and b if not: exact where b is close to ±a.

    The choice is made by sums alone, which every loop rounds alike.
    """
    size = abs(b).sum()
    near, opposite = (abs(gap).sum() < size for gap in (b - a, b + a))
    return select(near, b - a, select(opposite, b + a, b))


def careful_cross(a: Vector, b: Vector) -> Vector:
    """a × b for `rescaled` vectors: across both even when they are nearly parallel.

    A fused multiply-add makes the plain a × a rounding noise instead of 0.
    """
    return cross(a, reduced_by(b, a))
