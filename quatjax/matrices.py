"""The common maps on `(..., 3, 3)` rotation matrices, which act on column vectors.

Each is the function of its name in `quatjax`, with matrices in place of quaternions. As
for `from_matrix`, a matrix may be rounded and may carry a positive scale, and a
determinant of zero or less gives NaN. Angles are in full radians.
"""

import math

from quatjax._api.arguments import FLAG, MATRIX, SCALAR, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.frames import LAYOUT, SIX, Layout, in_6d, matrix_of_6d
from quatjax._geometry.so3.action import sandwich
from quatjax._geometry.so3.eigen import nearest_quaternion
from quatjax._geometry.so3.euler import EULER_ANGLES, euler_angles, euler_rotation
from quatjax._geometry.so3.exponential import exponential, half_radians, logarithm
from quatjax._geometry.so3.geodesics import (
    arc_length,
    relative,
    shortest_slerp,
    sphere_slerp,
)
from quatjax._geometry.so3.matrices import (
    LEAST_DETERMINANT,
    flattened,
    matrix_quaternion,
    unflattened,
)
from quatjax._numerics.components import epsilon, stop_gradient
from quatjax._numerics.lengths import unit
from quatjax._numerics.linalg import determinant

__all__ = [
    "angle",
    "angle_between",
    "from_6d",
    "from_euler",
    "from_rotvec",
    "nearest_rotation",
    "slerp",
    "to_6d",
    "to_euler",
    "to_rotvec",
]


def _read(m: ArrayLike) -> Vector:
    return matrix_quaternion(split_matrix(m))


def _written(u: Vector) -> Array:
    return join_matrix(sandwich(u))


@array_function("matrices.from_rotvec", v=VECTOR, degrees=FLAG)
def from_rotvec(v: ArrayLike, *, degrees: bool = False) -> Array:
    """The turn by `‖v‖` full radians about `v`, `(..., 3)` to `(..., 3, 3)`.

    Examples:
        >>> print(qj.matrices.from_rotvec([0, 0, 30], degrees=True)[1])
        [0.5   0.866 0.   ]
    """
    return _written(exponential(split(v) * half_radians(degrees)))


@array_function("matrices.to_rotvec", m=MATRIX, degrees=FLAG)
def to_rotvec(m: ArrayLike, *, degrees: bool = False) -> Array:
    """The rotation vector in full radians, `(..., 3, 3)` to `(..., 3)`, at most π long.

    Examples:
        >>> print(qj.matrices.to_rotvec(np.diag([1, -1, -1])))
        [3.1416 0.     0.    ]
    """
    return join(logarithm(_read(m)) * (1 / half_radians(degrees)))


@array_function("matrices.from_euler", angles=EULER_ANGLES, degrees=FLAG)
def from_euler(angles: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The rotation `(..., 3, 3)` of `(..., len(seq))` Euler angles in full radians.

    `"XYZ"` turns about the moving axes, and `"xyz"` about the fixed ones.

    Examples:
        >>> print(qj.matrices.from_euler([90, 90], "ZX", degrees=True)[0])
        [0. 0. 1.]
    """
    return _written(euler_rotation("matrices.from_euler", angles, seq, degrees))


@array_function("matrices.to_euler", m=MATRIX, degrees=FLAG)
def to_euler(m: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """Euler angles in full radians, `(..., 3, 3)` to `(..., 3)`, for a three-axis `seq`.

    Their ranges, and gimbal lock, are as in `quatjax.to_euler`.

    Examples:
        >>> print(qj.matrices.to_euler([[0, 0, 1], [1, 0, 0], [0, 1, 0]], "ZYX", True))
        [90.  0. 90.]
    """
    return euler_angles("matrices.to_euler", _read(m), seq, degrees)


@array_function("matrices.from_6d", x=SIX, layout=LAYOUT)
def from_6d(x: ArrayLike, *, layout: Layout = "columns") -> Array:
    """Gram-Schmidt on two axes, `(..., 6)` to `(..., 3, 3)`, as in `quatjax.from_6d`.

    Any finite input gives a rotation and a finite gradient.

    Examples:
        >>> print(qj.matrices.from_6d([0, 2, 0, -1, 5, 0], layout="rows")[1])
        [-1.  0.  0.]
    """
    return join_matrix(matrix_of_6d(x, layout))


@array_function("matrices.to_6d", m=MATRIX, layout=LAYOUT)
def to_6d(m: ArrayLike, *, layout: Layout = "columns") -> Array:
    """Six entries of the rotation, `(..., 3, 3)` to `(..., 6)`, in a layout of `from_6d`.

    Examples:
        >>> print(qj.matrices.to_6d(np.eye(3), layout="interleaved"))
        [1. 0. 0. 1. 0. 0.]
    """
    entries = unit(flattened(split_matrix(m))) * math.sqrt(3)
    volume = determinant(unflattened(stop_gradient(entries)))
    valid = xp.nan_unless(volume > LEAST_DETERMINANT * epsilon(volume), volume)
    return in_6d(unflattened(entries * valid), layout)


@array_function("matrices.nearest_rotation", m=MATRIX)
def nearest_rotation(m: ArrayLike) -> Array:
    """The rotation nearest to any matrix, `(..., 3, 3)`, as in `quatjax.nearest_rotation`.

    Examples:
        >>> print(qj.matrices.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]])[0])
        [0.8944 0.4472 0.    ]
    """
    return _written(nearest_quaternion(split_matrix(m)))


@array_function("matrices.angle", m=MATRIX)
def angle(m: ArrayLike) -> Array:
    """The angle of the turn in full radians, in [0, π], `(..., 3, 3)` to `(...)`.

    Small angles keep their digits, and the derivative at the identity is 0.

    Examples:
        >>> print(qj.matrices.angle([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))
        2.0944
    """
    return 2 * arc_length(_read(m))


@array_function("matrices.angle_between", a=MATRIX, b=MATRIX)
def angle_between(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of `aᵀ b` in full radians, in [0, π], `(..., 3, 3)` to `(...)`.

    For equal matrices it is exactly 0, with derivative 0.

    Examples:
        >>> print(qj.matrices.angle_between(np.eye(3), np.diag([1, -1, -1])))
        3.1416
    """
    return 2 * arc_length(relative(_read(a), _read(b)))


@array_function("matrices.slerp", a=MATRIX, b=MATRIX, t=SCALAR, shortest=FLAG)
def slerp(a: ArrayLike, b: ArrayLike, t: ArrayLike, *, shortest: bool = True) -> Array:
    """Turn from `a` (t = 0) to `b` (t = 1) at a constant rate, and on beyond them.

    `a` and `b` are `(..., 3, 3)`, and `t` broadcasts against their batch shape. With
    `shortest=False` it follows the arc between their quaternions with `w ≥ 0`.

    Examples:
        >>> print(qj.matrices.slerp(np.eye(3), np.diag([-1, -1, 1]), 0.5)[1])
        [1. 0. 0.]
    """
    path = shortest_slerp if shortest else sphere_slerp
    return _written(path(_read(a), _read(b), xp.asarray(t)))
