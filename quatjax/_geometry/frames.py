"""Frames from two directions: the 6D forms of a rotation, cameras, and three points."""

from typing import Literal, TypeAlias

from quatjax._api.arguments import POINT, QUATERNION, VECTOR, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import join_pose, void_without_rotation
from quatjax._geometry.so3.action import rotation_matrix
from quatjax._geometry.so3.matrices import strongest_row, trace_form
from quatjax._geometry.so3.ties import ROUNDING
from quatjax._numerics.components import (
    Matrix,
    basis,
    cross,
    dot,
    epsilon,
    select,
    stop_gradient,
    transposed,
)
from quatjax._numerics.lengths import largest, rescaled_output, unit

Layout: TypeAlias = Literal["columns", "rows", "interleaved"]
LAYOUT = "columns", "rows", "interleaved"
SIX = Argument((6,))


def gram_schmidt(first: Vector, second: Vector) -> Matrix:
    """Right-handed unit axes: one along `first`, the next towards `second`, and a third.

    A zero `first` is taken as +x, and a `second` with no part across it as +y or +x.
    """
    x, y, _ = basis(first)
    first, second = rescaled_output(first, x), rescaled_output(second)
    square = dot(first, first)
    a, b, a_square = stop_gradient((first, second, square))
    # Taking off a whole multiple is exact where they are nearly parallel. Without it the
    # cross product would be rounding noise, and across neither.
    second = second - first * xp.rint(xp.settled(dot(a, b) / a_square))
    b, sizes = stop_gradient(second), abs(a)
    gap, eps = abs(cross(a, b)).max(), epsilon(a[0])
    held = select(gap < eps**2, select(sizes[0] >= sizes[1], y, x), b)
    second = select(gap <= ROUNDING * eps, held, second)
    along, normal = first * xp.rsqrt(square), unit(cross(first, second))
    return along, cross(normal, along), normal


def _frame_quaternion(m: Matrix) -> Vector:
    return unit(strongest_row(trace_form(m, 1.0)), canonical=True)


def matrix_of_6d(x: ArrayLike, layout: Layout) -> Matrix:
    parts = split(x)
    if layout == "interleaved":
        parts = Vector(parts[k] for k in (0, 2, 4, 1, 3, 5))
    axes = gram_schmidt(*parts.cut(3))
    return axes if layout == "rows" else transposed(axes)


def in_6d(m: Matrix, layout: Layout) -> Array:
    if layout == "interleaved":
        return join(row[k] for row in m for k in (0, 1))
    first, second, _ = m if layout == "rows" else transposed(m)
    return join((*first, *second))


@array_function("from_6d", x=SIX, layout=LAYOUT)
def from_6d(x: ArrayLike, *, layout: Layout = "columns") -> Array:
    """Gram-Schmidt on two axes (Zhou et al. 2019), `(..., 6)` to `(..., 4)`.

    `x` holds the first column of the matrix and then the second; or its first two
    `"rows"`; or the two columns `"interleaved"`. Any finite input gives a unit quaternion
    with `w ≥ 0` and a finite gradient: a zero first axis is taken as +x, and a second that
    is zero or parallel to it as some direction across it.

    Examples:
        >>> print(qj.from_6d([0, 2, 0, -1, 5, 0]))
        [0.7071 0.     0.     0.7071]
    """
    return join(_frame_quaternion(matrix_of_6d(x, layout)))


@array_function("to_6d", q=QUATERNION, layout=LAYOUT)
def to_6d(q: ArrayLike, *, layout: Layout = "columns") -> Array:
    """Two axes of the matrix, `(..., 4)` to `(..., 6)`, in a `layout` of `from_6d`.

    Examples:
        >>> print(qj.to_6d([1, 0, 0, 1]))
        [ 0.  1.  0. -1.  0.  0.]
    """
    return in_6d(rotation_matrix(split(q)), layout)


@array_function("se3.from_points", origin=POINT, on_x=POINT, in_xy=POINT)
def from_points(origin: ArrayLike, on_x: ArrayLike, in_xy: ArrayLike) -> Array:
    """The frame of three `(..., 3)` points, as a pose `(..., 7)` with `w ≥ 0`.

    `on_x` lies on its +x axis, and `in_xy` in its xy plane at y > 0. A protein's residue
    has the frame of its Cα, C and N. Points that coincide or lie in a line are treated as
    in `from_6d`.

    Examples:
        >>> print(qj.se3.from_points([1, 1, 0], [1, 3, 0], [0, 2, 0]))
        [0.7071 0.     0.     0.7071 1.     1.     0.    ]
    """
    t = split(origin)
    axes = gram_schmidt(split(on_x) - t, split(in_xy) - t)
    return join_pose(void_without_rotation(_frame_quaternion(transposed(axes)), t))


@array_function(
    "se3.look_at", eye=POINT, target=POINT, up=VECTOR, axes=("opencv", "opengl")
)
def look_at(
    eye: ArrayLike,
    target: ArrayLike,
    up: ArrayLike,
    *,
    axes: Literal["opencv", "opengl"] = "opencv",
) -> Array:
    """The pose `(..., 7)` from a camera at `eye` to the world, facing `target`.

    All three are `(..., 3)`. An `"opencv"` camera looks along its +z with y down, and an
    `"opengl"` one along its −z with y up. If it looks along `up`, its roll is open, and it
    takes one. A zero `up`, or a `target` at the `eye`, gives NaN.

    Examples:
        >>> print(qj.se3.look_at([0, 0, 5], [0, 0, 0], [0, 1, 0]))
        [0. 1. 0. 0. 0. 0. 5.]
    """
    t, upward = split(eye), split(up)
    view = split(target) - t
    ahead, above, right = gram_schmidt(view, upward)
    columns = (right, -above, ahead) if axes == "opencv" else (right, above, -ahead)
    valid = xp.nan_unless((largest(view) > 0) & (largest(upward) > 0), t[0])
    q = _frame_quaternion(transposed(columns)) * valid
    return join_pose(void_without_rotation(q, t))
