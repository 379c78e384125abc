"""From rotation matrices to quaternions."""

import math

from quatjax._api.arguments import MATRIX, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split_matrix
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import (
    Matrix,
    basis,
    best,
    dot,
    epsilon,
    handicapped,
    times,
)
from quatjax._numerics.forms import linear
from quatjax._numerics.lengths import across, largest, leading_sign, unit_and_gain
from quatjax._numerics.linalg import determinant

LEAST_DETERMINANT = 4
"""In epsilons, at unit scale. A smaller determinant is rounding noise."""


def trace_form(m: Matrix, shift: Array | float) -> Matrix:
    """The symmetric 4×4 K with qᵀ K q = tr(R(q)ᵀ m) + shift for every unit q.

    For the matrix of a unit q and a shift of 1, K is 4 q qᵀ.
    """
    entries = flattened(m)
    if isinstance(shift, float):
        shift = xp.full_like(m[0].w, shift)
    return _trace_form(entries.after(shift))


@linear
def _trace_form(entries: Vector) -> Matrix:
    shift, xx, xy, xz, yx, yy, yz, zx, zy, zz = entries
    wx, wy, wz = zy - yz, xz - zx, yx - xy
    xy, xz, yz = xy + yx, xz + zx, yz + zy
    return (
        Vector((shift + xx + yy + zz, wx, wy, wz)),
        Vector((wx, shift + xx - yy - zz, xy, xz)),
        Vector((wy, xy, shift - xx + yy - zz, yz)),
        Vector((wz, xz, yz, shift - xx - yy + zz)),
    )


def trace_form_transposed(k: Matrix) -> Matrix:
    """The transpose of the linear map `trace_form`. It takes q qᵀ to the matrix of q."""
    return _trace_form_transposed(flattened(k))


@linear
def _trace_form_transposed(entries: Vector) -> Matrix:
    def both(i: int, j: int) -> Array:
        return entries[4 * i + j] + entries[4 * j + i]

    ww, xx, yy, zz = (entries[5 * k] for k in range(4))
    return (
        Vector((ww + xx - yy - zz, both(1, 2) - both(0, 3), both(1, 3) + both(0, 2))),
        Vector((both(1, 2) + both(0, 3), ww - xx + yy - zz, both(2, 3) - both(0, 1))),
        Vector((both(1, 3) - both(0, 2), both(2, 3) + both(0, 1), ww - xx - yy + zz)),
    )


def _strengths(outer: Matrix) -> list[Array]:
    """How little rounding each row of a multiple of q qᵀ has, as a copy of q."""
    return handicapped(row[k] for k, row in enumerate(outer))


def strongest_row(outer: Matrix) -> Vector:
    return best([xp.settled(x) for x in _strengths(outer)], outer)


def _row_scores(m: Matrix) -> list[Array]:
    """`_strengths` for a scaled rotation, by sums, which every loop rounds alike."""
    return _strengths(trace_form(m, abs(m[0]).sum()))


def flattened(m: Matrix) -> Vector:
    return m[0].followed_by(*m[1:])


def unflattened(x: Vector) -> Matrix:
    first, rest = x.cut(3)
    return first, *rest.cut(3)


def orthogonality_error(m: Matrix) -> Array:
    """The largest entry of m mᵀ − I, as a constant."""
    gaps = [times(m, row) - axis for row, axis in zip(m, basis(m[0]), strict=True)]
    return largest(flattened(tuple(gaps)))


@Need.SPEED
def matrix_quaternion(m: Matrix) -> Vector:
    """The rotation in a positive multiple of a rotation matrix; NaN if det ≤ 0."""
    entries = flattened(m)
    square = dot(entries, entries) / 3
    gain = xp.normal_inverse_root(square)
    least = LEAST_DETERMINANT * epsilon(gain) * square
    proper = determinant((m[0] * gain, m[1], m[2])) > least
    q = best(_row_scores(m), trace_form(m, square * gain))
    return q * (
        xp.normal_inverse_root(dot(q, q)) * leading_sign(q) * xp.nan_unless(proper, gain)
    )


@matrix_quaternion.defjvp
def _matrix_quaternion_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Vector, Vector]:
    # q is the chosen row of K at unit length, and K is linear in m and in its scale.
    (m,), (dm,) = primals, tangents
    q = matrix_quaternion(m)
    entries, gain = unit_and_gain(flattened(m), False)
    outer = trace_form(unflattened(entries), 1 / math.sqrt(3))
    change = trace_form(dm, dot(entries, flattened(dm)) / math.sqrt(3))
    row, drow = best(_row_scores(m), list(zip(outer, change, strict=True)))
    return q, across(q, drow) / (dot(q, row) / gain)


@array_function("from_matrix", m=MATRIX)
def from_matrix(m: ArrayLike) -> Array:
    """The quaternion of a rotation matrix, `(..., 3, 3)` to `(..., 4)`, with `w ≥ 0`.

    The matrix may be rounded and may carry a positive scale. A determinant of zero or
    less gives NaN. For any other matrix use `nearest_rotation`.

    Examples:
        >>> print(qj.from_matrix(np.diag([1, -1, -1])))
        [0. 1. 0. 0.]
    """
    return join(matrix_quaternion(split_matrix(m)))
