"""Derivatives as matrices, from the closed forms."""

import functools

from quatjax._api.arguments import FLAG, FRAME, QUATERNION, VECTOR, ArrayLike, Frame
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.charts import gnomonic_point, gnomonic_step
from quatjax._geometry.so3.differentials import (
    exp_step,
    exp_step_inverse,
    in_frame,
    log_step,
)
from quatjax._numerics.components import basis, cross, dot, matrix_of, quaternion
from quatjax._numerics.lengths import across, axis_of, length, unit
from quatjax._numerics.sinc import with_family


@array_function("exp_jacobian", x=VECTOR, frame=FRAME)
def exp_jacobian(x: ArrayLike, *, frame: Frame = "body") -> Array:
    """The `(..., 3, 3)` matrix from a change of `x` to the step of `exp(x)` on S³.

    In the body frame, `exp(x + dx) ≈ exp(x) · exp(J dx)`. It is smooth everywhere.

    Examples:
        >>> print(qj.exp_jacobian([0, 0, np.pi / 2])[0])
        [0.     0.6366 0.    ]
    """
    at = in_frame(split(x), frame)
    return join_matrix(matrix_of(functools.partial(exp_step, at), at))


@array_function("log_jacobian", q=QUATERNION, frame=FRAME)
def log_jacobian(q: ArrayLike, *, frame: Frame = "body") -> Array:
    """The `(..., 3, 3)` matrix from a step of `q` on S³ to the change of `log(q)`.

    It inverts `exp_jacobian(log(q))`, on the branch that `log` takes by default.

    Examples:
        >>> print(qj.log_jacobian([0, 0, 0, 1])[0])
        [ 0.     -1.5708  0.    ]
    """
    u = unit(split(q), canonical=True)
    at = quaternion(u.w, in_frame(u.v, frame))
    return join_matrix(matrix_of(functools.partial(log_step, at), u.v))


@array_function("gnomonic_jacobian", q=QUATERNION, frame=FRAME)
def gnomonic_jacobian(q: ArrayLike, *, frame: Frame = "body") -> Array:
    """The `(..., 3, 3)` matrix from a step of `q` on S³ to the change of `gnomonic(q)`.

    A half turn (`w = 0`) is a pole, and not valid input.

    Examples:
        >>> print(qj.gnomonic_jacobian([1, 0, 0, 1])[0])
        [ 1. -1.  0.]
    """
    g = -in_frame(gnomonic_point(split(q)), frame)
    return join_matrix(matrix_of(functools.partial(gnomonic_step, g), g))


@array_function("polar_jacobian", q=QUATERNION, frame=FRAME)
def polar_jacobian(q: ArrayLike, *, frame: Frame = "body") -> tuple[Array, Array]:
    """The changes of `polar`'s θ and n per step on S³: `(..., 3)` and `(..., 3, 3)`.

    The second grows as 1 / sin θ. At ±1, where the axis is open, both are 0.

    Examples:
        >>> print(qj.polar_jacobian([1, 0, 0, 1])[0])
        [0. 0. 1.]
    """
    u = unit(split(q))
    sin = length(u.v)
    n = axis_of(u.v) * xp.astype(sin != 0, sin.dtype)
    cot = xp.where(sin == 0, 0, u.w / xp.where(sin == 0, 1, sin))
    spin = -in_frame(n, frame)
    rows = matrix_of(lambda b: across(n, b) * cot + cross(spin, b), n)
    return join(n), join_matrix(rows)


@array_function("rotvec_jacobian", v=VECTOR, frame=FRAME, inverse=FLAG)
def rotvec_jacobian(v: ArrayLike, *, frame: Frame = "body", inverse: bool = False) -> Array:
    """SO(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 3, 3)`.

    `v` is `(..., 3)` in full radians, and in the body frame
    `from_rotvec(v + dv) ≈ retract(from_rotvec(v), J dv)`. The inverse has poles where
    `‖v‖` is a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qj.rotvec_jacobian([0, 0, np.pi])[0])
        [0.     0.6366 0.    ]
    """
    at = in_frame(split(v) * 0.5, frame)
    step = exp_step_inverse if inverse else exp_step
    return join_matrix(matrix_of(functools.partial(step, at), at))


@array_function("exp_hessian", x=VECTOR)
def exp_hessian(x: ArrayLike) -> Array:
    """The second derivative of `exp` on S³: `(..., 4, 3, 3)`, the output's axis first.

    Examples:
        >>> print(qj.exp_hessian([0, 0, 0])[0].diagonal())
        [-1. -1. -1.]
    """
    at = split(x)
    at, (_, sinc, s2, s3) = with_family(at, 3)

    def second(a: Vector, b: Vector) -> Vector:
        xa, xb, ab = dot(at, a), dot(at, b), dot(a, b)
        v = at * (s3 * xa * xb - s2 * ab) - (a * xb + b * xa) * s2
        return quaternion(s2 * xa * xb - sinc * ab, v)

    entries = [[second(a, b) for b in basis(at)] for a in basis(at)]
    blocks = [join_matrix(Vector(q[k] for q in row) for row in entries) for k in range(4)]
    return xp.stack(blocks, -3)


@array_function("geometric_stiffness", point=VECTOR, force=VECTOR)
def geometric_stiffness(point: ArrayLike, force: ArrayLike) -> Array:
    """The Hessian of `force · rotate(from_rotvec(φ), point)` at φ = 0, `(..., 3, 3)`.

    It is per rotation vector, in full radians; per step on S³ it is four times larger.

    Examples:
        >>> print(qj.geometric_stiffness([1, 0, 0], [1, 0, 0]).diagonal())
        [ 0. -1. -1.]
    """
    y, f = split(point), split(force)
    return join_matrix(
        matrix_of(lambda d: (cross(y, cross(f, d)) + cross(f, cross(y, d))) * 0.5, y)
    )
