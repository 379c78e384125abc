"""Mirrors and projections: of points in space, and of rotations onto a geodesic."""

from quatjax._api.arguments import POINT, QUATERNION, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.algebra import conjugated, product
from quatjax._geometry.so3.geodesics import relative
from quatjax._geometry.so3.ties import held_if_rounding, is_rounding
from quatjax._numerics import lengths
from quatjax._numerics.components import basis, dot, quaternion, select
from quatjax._numerics.lengths import across, largest, rescaled, unit


def _in_plane(q: Vector, axis: Vector) -> Vector:
    return Vector((q.w, dot(q.v, axis)))


def twist_about(q: Vector, axis: Vector) -> Vector:
    """(cos α, sin α) of the nearest point of exp(α axis), with α in (−π/2, π/2]."""
    plane = held_if_rounding(_in_plane(q, axis))
    return unit(
        select(largest(plane) == 0, basis(plane)[0], rescaled(plane)), canonical=True
    )


def about(axis: Vector, half_turn: Vector) -> Vector:
    """The quaternion with this axis and this (cos, sin) of half its angle."""
    return quaternion(half_turn[0], axis * half_turn[1])


@array_function("project", points=POINT, direction=VECTOR)
def project(points: ArrayLike, direction: ArrayLike) -> Array:
    """The part of `points` along `direction`, `(..., 3)`. A zero direction gives NaN.

    Examples:
        >>> print(qj.project([1, 2, 3], [0, 0, 5]))
        [0. 0. 3.]
    """
    n = lengths.direction(split(direction))
    return join(n * dot(n, split(points)))


@array_function("reject", points=POINT, direction=VECTOR)
def reject(points: ArrayLike, direction: ArrayLike) -> Array:
    """The part of `points` across `direction`, `(..., 3)`. A zero direction gives NaN.

    Examples:
        >>> print(qj.reject([1, 2, 3], [0, 0, 5]))
        [1. 2. 0.]
    """
    return join(across(lengths.direction(split(direction)), split(points)))


@array_function("reflect", points=POINT, normal=VECTOR)
def reflect(points: ArrayLike, normal: ArrayLike) -> Array:
    """Mirror `(..., 3)` points in a plane through 0. A zero normal gives NaN.

    Examples:
        >>> print(qj.reflect([1, 2, 3], [0, 0, 5]))
        [ 1.  2. -3.]
    """
    n, x = lengths.direction(split(normal)), split(points)
    return join(x - n * (2 * dot(n, x)))


@array_function("project_to_geodesic", q=QUATERNION, direction=VECTOR, base=QUATERNION)
def project_to_geodesic(
    q: ArrayLike, direction: ArrayLike, base: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The rotation nearest to `q` on the geodesic `base · exp(α n)`, and its α.

    `n` is `direction` at unit length, and `base` is the identity by default. α is an
    angle on S³, in (−π/2, π/2]. Shapes are `(..., 4)` and `(...)`. Where all points are
    equally far, α is 0 with derivative 0.

    Examples:
        >>> print(*qj.project_to_geodesic([1, 0.3, 0, 1], [0, 0, 1]))
        [0.7071 0.     0.     0.7071] 0.7854
    """
    axis = lengths.direction(split(direction))
    local = unit(split(q)) if base is None else relative(split(base), split(q))
    twist = twist_about(local, axis)
    nearest = about(axis, twist)
    if base is not None:
        nearest = product(unit(split(base)), nearest)
    return join(nearest), xp.arctan2(twist[1], twist[0])


@array_function("swing_twist", q=QUATERNION, axis=VECTOR)
def swing_twist(q: ArrayLike, axis: ArrayLike) -> tuple[Array, Array]:
    """Unit `(swing, twist)`, each `(..., 4)`, whose product is `q` at unit length.

    The twist turns about `axis`, with `w ≥ 0`, and the swing about an axis across it.
    If the swing is a half turn the twist is open, and is the identity.

    Examples:
        >>> print(*qj.swing_twist([1, 1, -1, 1], [0, 0, 1]))
        [0.7071 0.7071 0.     0.    ] [0.7071 0.     0.     0.7071]
    """
    u, n = unit(split(q)), lengths.direction(split(axis))
    twist = about(n, twist_about(u, n))
    swing = product(u, conjugated(twist))
    # An open twist is held still, and then the swing alone follows `q`.
    is_open = is_rounding(_in_plane(u, n))
    return join(quaternion(swing.w, select(is_open, swing.v, across(n, swing.v)))), join(
        twist
    )
