"""A rotation as turns about given axes: Euler and Davenport angles, and factors.

All three share one solver. Turning the third axis onto the first makes the sequence a
proper Euler one, whose quaternion is two complex numbers: one holds the sum of the
outer angles and the other their difference (Bernardes and Viollet 2022).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

from quatjax._api.arguments import FLAG, QUATERNION, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import turned
from quatjax._geometry.so3.algebra import conjugated, product
from quatjax._geometry.so3.axis_angle import half_angle, in_units
from quatjax._geometry.so3.projections import about
from quatjax._geometry.so3.roots import halved
from quatjax._numerics.complex_numbers import complex_product
from quatjax._numerics.components import (
    Matrix,
    basis,
    cross,
    dot,
    epsilon,
    select,
    signs,
    stop_gradient,
)
from quatjax._numerics.lengths import across, direction, largest, length, rescaled, unit

EULER_ANGLES = Argument(((1, 2, 3),))
_AXES = Argument((3, 3))
_ORTHOGONAL = 1e-3  # admits axes rounded to four digits


def _mirrored(a: Vector) -> Vector:
    return Vector((a[0], -a[1]))


def _turns(u: Vector, axes: Sequence[Vector], intrinsic: bool) -> list[Vector]:
    """Multiples of (cos, sin) of each angle, for unit axes with an orthogonal middle."""
    first, middle, last = axes if intrinsic else axes[::-1]
    normal = cross(first, middle)
    # The turn about the middle axis that takes the first axis to the last.
    offset = Vector((dot(first, last), -dot(normal, last)))
    p = product(u, about(middle, halved(offset)))
    total_turn = Vector((p.w, dot(p.v, first)))
    gap_turn = Vector((dot(p.v, middle), dot(p.v, normal)))

    # In gimbal lock one of the two is rounding noise. Replace it so that the angle
    # listed last is 0, and stop its derivative, which has a kink there.
    sizes = length(total_turn), length(gap_turn)
    no_total, no_gap = (size <= 4 * epsilon(u.w) for size in sizes)
    sin = 2 * sizes[0] * sizes[1]
    sin = xp.where(no_total | no_gap, stop_gradient(sin), sin)
    copy = (lambda turn: turn) if intrinsic else _mirrored
    total_turn, gap_turn = (
        select(no_total, copy(gap_turn), total_turn),
        select(no_gap, copy(total_turn), gap_turn),
    )

    # Of the two solutions take the one whose middle angle is nearer to 0.
    sign = signs(offset[1] < -4 * epsilon(sin), sin)
    tilt = Vector((dot(first, turned(u, last)), sign * sin))
    gap_turn = select(no_total | no_gap, gap_turn, gap_turn * sign)
    outer = [complex_product(total_turn, turn) for turn in (gap_turn, _mirrored(gap_turn))]
    turns = [outer[0], complex_product(tilt, _mirrored(offset)), outer[1]]
    return turns if intrinsic else turns[::-1]


def _principal_angle(cos: Array, sin: Array) -> Array:
    """In (−π, π]. At a half turn `arctan2` goes by the sign of a zero, which is chance."""
    angle = xp.arctan2(sin, cos)
    return xp.where((sin == 0) & (angle < 0), angle + 2 * math.pi, angle)


def _angles(turns: Sequence[Vector], degrees: bool) -> Array:
    # At unit size, so that derivatives near gimbal lock do not underflow.
    pairs = (rescaled(turn) for turn in turns)
    return join(in_units(_principal_angle(cos, sin), degrees) for cos, sin in pairs)


def _chain(angles: Vector, axes: Matrix, intrinsic: bool, degrees: bool) -> Vector:
    factors = [
        about(axis, half_angle(angle + 0 * axis[0], degrees))
        for angle, axis in zip(angles, axes, strict=True)
    ]
    return functools.reduce(product, factors if intrinsic else factors[::-1])


def _named_axes(function: str, seq: Any, lengths: Sequence[int], like: Array) -> Matrix:
    if not (
        isinstance(seq, str)
        and len(seq) in lengths
        and (set(seq) <= set("xyz") or set(seq) <= set("XYZ"))
        and all(a != b for a, b in itertools.pairwise(seq))
    ):
        raise ValueError(
            f"{function}: `seq` must be {' or '.join(map(str, lengths))} letters, all of "
            f"'xyz' (extrinsic) or all of 'XYZ' (intrinsic), no two neighbours equal; "
            f"got {seq!r}"
        )
    unit_axes = basis(Vector((like, like, like)))
    return tuple(unit_axes["xyz".index(letter)] for letter in seq.lower())


def _orthogonal_axes(axes: ArrayLike, *, outer_too: bool = False) -> Matrix:
    """Unit axes made exactly orthogonal to the middle one; NaN if they were not nearly."""
    first, middle, last = (direction(row) for row in split_matrix(axes))
    pairs = [(first, middle), (middle, last)] + [(first, last)] * outer_too
    worst = largest(Vector(dot(a, b) for a, b in pairs))
    middle = middle * xp.nan_unless(worst < _ORTHOGONAL, worst)
    return unit(across(middle, first)), middle, unit(across(middle, last))


def euler_rotation(function: str, angles: ArrayLike, seq: str, degrees: bool) -> Vector:
    parts = split(angles)
    axes = _named_axes(function, seq, (1, 2, 3), parts[0])
    if len(parts) != len(seq):
        raise ValueError(
            f"{function}: `angles` must have shape (..., {len(seq)}) for seq {seq!r}, "
            f"got {tuple(xp.asarray(angles).shape)}"
        )
    return _chain(parts, axes, seq.isupper(), degrees)


def euler_angles(function: str, u: Vector, seq: str, degrees: bool) -> Array:
    axes = _named_axes(function, seq, (3,), u.w)
    return _angles(_turns(u, axes, seq.isupper()), degrees)


@array_function("from_euler", angles=EULER_ANGLES, degrees=FLAG)
def from_euler(angles: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The rotation `(..., 4)` of `(..., len(seq))` Euler angles in full radians.

    `seq` has one to three axes, spelt as in SciPy: `"XYZ"` turns about the moving axes
    and `"xyz"` about the fixed ones. The sign never flips.

    Examples:
        >>> print(qj.from_euler([90, 90], "ZX", degrees=True))
        [0.5 0.5 0.5 0.5]
    """
    return join(euler_rotation("from_euler", angles, seq, degrees))


@array_function("to_euler", q=QUATERNION, degrees=FLAG)
def to_euler(q: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """Euler angles in full radians, `(..., 4)` to `(..., 3)`, for a three-axis `seq`.

    The outer angles are in [−π, π]. The middle one is in [0, π] if the outer axes are
    the same, and in [−π/2, π/2] if not. In gimbal lock the third angle is 0, the angles
    still give the rotation, and derivatives are finite.

    Examples:
        >>> print(qj.to_euler([1, 1, 1, 1], "ZXY", degrees=True))
        [90. 90.  0.]
    """
    return euler_angles("to_euler", unit(split(q)), seq, degrees)


@array_function(
    "from_davenport",
    angles=Argument(("K",)),
    axes=Argument(("K", 3)),
    intrinsic=FLAG,
    degrees=FLAG,
)
def from_davenport(
    angles: ArrayLike, axes: ArrayLike, *, intrinsic: bool, degrees: bool = False
) -> Array:
    """Turns by `(..., K)` angles, in full radians, about the rows of `(..., K, 3)` axes.

    The axes move with the body if `intrinsic`. They need be neither unit nor
    orthogonal; a zero axis gives NaN. Returns `(..., 4)`, and never flips the sign.

    Examples:
        >>> axes = [[0, 0, 1], [1, 0, 0]]
        >>> print(qj.from_davenport([90, 90], axes, intrinsic=True, degrees=True))
        [0.5 0.5 0.5 0.5]
    """
    rows = tuple(direction(row) for row in split_matrix(axes))
    if not rows:
        raise ValueError("from_davenport: `axes` must have at least one row, got none")
    return join(_chain(split(angles), rows, intrinsic, degrees))


@array_function("to_davenport", q=QUATERNION, axes=_AXES, intrinsic=FLAG, degrees=FLAG)
def to_davenport(
    q: ArrayLike, axes: ArrayLike, *, intrinsic: bool, degrees: bool = False
) -> Array:
    """The `(..., 3)` angles in full radians about the rows of `(..., 3, 3)` axes.

    The middle axis must be orthogonal to the others, to 1e-3; if not, the result is
    NaN. Gimbal lock is treated as in `to_euler`.

    Examples:
        >>> print(qj.to_davenport([1, 0, 0, 1], np.eye(3), intrinsic=True))
        [0.     0.     1.5708]
    """
    return _angles(_turns(unit(split(q)), _orthogonal_axes(axes), intrinsic), degrees)


@array_function("factorize", q=QUATERNION, axes=_AXES)
def factorize(q: ArrayLike, axes: ArrayLike) -> Array:
    """Turns `(..., 3, 4)` about the rows of `axes` whose product is `q / ‖q‖`.

    No trigonometry is used. The axes must be mutually orthogonal, to 1e-3; if not, the
    result is NaN. The middle turn is within ±π/2 full radians, the first two factors
    have `w ≥ 0`, and in gimbal lock the last is ±1.

    Examples:
        >>> print(qj.factorize([1, 1, -1, 1], np.eye(3))[0])
        [0.7071 0.7071 0.     0.    ]
    """
    u, rows = unit(split(q)), _orthogonal_axes(axes, outer_too=True)
    turns = _turns(u, rows, intrinsic=True)
    first, middle = (about(rows[k], halved(turns[k])) for k in (0, 1))
    rest = product(conjugated(product(first, middle)), u)
    last = about(rows[2], unit(Vector((rest.w, dot(rest.v, rows[2])))))
    return join_matrix((first, middle, last))
