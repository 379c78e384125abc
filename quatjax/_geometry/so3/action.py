"""How a quaternion acts on space: its rotation matrix, and points turned by it."""

from collections.abc import Callable
from typing import Any

from quatjax._api.arguments import POINT, QUATERNION, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import split, stack_matrix
from quatjax._api.masking import masks_itself
from quatjax._backends import Array, Need, Role
from quatjax._backends.vector import Vector
from quatjax._geometry.motion import moved
from quatjax._geometry.so3.algebra import body_part, spatial_part
from quatjax._numerics.components import Matrix, cross, dot
from quatjax._numerics.forms import quadratic
from quatjax._numerics.lengths import unit, unit_and_gain


@quadratic
def sandwich(q: Vector) -> Matrix:
    """The matrix of x ↦ q x q̄, which for a unit `q` is its rotation matrix."""
    w, x, y, z = q
    ww, xx, yy, zz = w * w, x * x, y * y, z * z
    x2, y2, z2 = x + x, y + y, z + z
    return (
        Vector((ww + xx - yy - zz, x * y2 - w * z2, x * z2 + w * y2)),
        Vector((x * y2 + w * z2, ww - xx + yy - zz, y * z2 - w * x2)),
        Vector((x * z2 - w * y2, y * z2 + w * x2, ww - xx - yy + zz)),
    )


@Need.SPEED
def rotation_matrix(q: Vector) -> Matrix:
    square = dot(q, q)
    return tuple(row / square for row in sandwich(q))


@rotation_matrix.defjvp
def _rotation_matrix_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Matrix, Matrix]:
    # dR = R · 2 b̂, row by row.
    (q,), (dq,) = primals, tangents
    u, gain = unit_and_gain(q, False)
    step = body_part(u, dq) * (2 * gain)
    return rotation_matrix(q), tuple(cross(row, step) for row in sandwich(u))


def displacement(u: Vector, point: Vector) -> Vector:
    """u p ū − p for a unit `u`, with all its digits for a small turn."""
    twice = cross(u.v, point) * 2
    return twice * u.w + cross(u.v, twice)


def turned(u: Vector, point: Vector) -> Vector:
    """u p ū for a unit `u`."""
    return point + displacement(u, point)


@Need.SPEED
def rotated(q: Vector, point: Vector) -> Vector:
    return turned(unit(q), point)


@rotated.defjvp
def _rotated_jvp(
    primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    # R · 2 b̂ p is 2 s × R p, for the spatial step s = R b.
    (q, point), (dq, dpoint) = primals, tangents
    u, gain = unit_and_gain(q, False)
    result = turned(u, point)
    return result, cross(spatial_part(u, dq) * (2 * gain), result) + turned(u, dpoint)


def moved_in_space(
    element: ArrayLike, points: ArrayLike, parts: Callable[[Array], tuple[Any, ...]]
) -> Array:
    """`moved`, where the rotation is a quaternion."""
    return moved(element, points, parts, rotated, lambda q, x: displacement(unit(q), x))


@array_function("adjoint", Role.SHALLOW, q=QUATERNION)
def adjoint(q: ArrayLike) -> Array:
    """The matrix of `x ↦ q x q⁻¹`, `(..., 4)` to `(..., 3, 3)`. It is `to_matrix`.

    Examples:
        >>> print(qj.adjoint([1, 0, 0, 1])[0])
        [ 0. -1.  0.]
    """
    return stack_matrix(rotation_matrix(split(q)))


@array_function("to_matrix", Role.SHALLOW, q=QUATERNION)
def to_matrix(q: ArrayLike) -> Array:
    """The rotation matrix, `(..., 4)` to `(..., 3, 3)`, acting on column vectors.

    Examples:
        >>> print(qj.to_matrix([0, 1, 0, 0]).diagonal())
        [ 1. -1. -1.]
    """
    return stack_matrix(rotation_matrix(split(q)))


@array_function("rotate", q=QUATERNION, points=POINT)
@masks_itself
def rotate(q: ArrayLike, points: ArrayLike) -> Array:
    """Turn `(..., 3)` points by `(..., 4)` rotations.

    The batch shapes broadcast: for a cloud per rotation, pass `q[..., None, :]`.

    Examples:
        >>> print(qj.rotate([1, 0, 0, 1], [1, 0, 0]))
        [0. 1. 0.]
    """
    return moved_in_space(q, points, lambda x: (split(x),))
