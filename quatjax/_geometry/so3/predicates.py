"""Questions about each element of a batch. NaN always gives False."""

from typing import Any

from quatjax._api.arguments import MATRIX, QUATERNION, SCALAR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import split, split_matrix
from quatjax._backends import Array, xp
from quatjax._geometry.so3.geodesics import arc_length, relative
from quatjax._geometry.so3.matrices import orthogonality_error
from quatjax._numerics.lengths import length
from quatjax._numerics.linalg import determinant


def _tolerance(atol: ArrayLike | None, *arrays: Any) -> ArrayLike:
    """The default comes from the callers' own types, before halves are widened."""
    if atol is not None:
        return atol
    eps = max(float(xp.finfo(xp.common_dtype([x])).eps) for x in arrays)
    return 4 * eps if eps > 1e-4 else max(64 * eps, 1e-6)


@array_function("is_unit", q=QUATERNION, atol=SCALAR)
def _is_unit(q: ArrayLike, atol: ArrayLike) -> Array:
    return abs(length(split(q)) - 1) <= xp.asarray(atol)


@array_function("is_rotation_matrix", m=MATRIX, atol=SCALAR)
def _is_rotation_matrix(m: ArrayLike, atol: ArrayLike) -> Array:
    rows = split_matrix(m)
    return (orthogonality_error(rows) <= xp.asarray(atol)) & (determinant(rows) > 0)


@array_function("is_close", a=QUATERNION, b=QUATERNION, atol=SCALAR)
def _is_close(a: ArrayLike, b: ArrayLike, atol: ArrayLike) -> Array:
    return 2 * arc_length(relative(split(a), split(b))) <= xp.asarray(atol)


def is_unit(q: ArrayLike, atol: ArrayLike | None = None) -> Array:
    """Whether the length is within `atol` of 1, `(..., 4)` to `(...)`.

    By default `atol` is 1e-6 in float64, 8e-6 in float32, and four machine epsilons in
    half precision.

    Examples:
        >>> print(qj.is_unit([[1, 0, 0, 0], [1, 1, 0, 0]]))
        [ True False]
    """
    return _is_unit(q, _tolerance(atol, q))


def is_rotation_matrix(m: ArrayLike, atol: ArrayLike | None = None) -> Array:
    """Whether `m mᵀ` is within `atol` of I and det > 0, `(..., 3, 3)` to `(...)`.

    The default `atol` is that of `is_unit`.

    Examples:
        >>> print(qj.is_rotation_matrix([np.eye(3), -np.eye(3)]))
        [ True False]
    """
    return _is_rotation_matrix(m, _tolerance(atol, m))


def is_close(a: ArrayLike, b: ArrayLike, atol: ArrayLike | None = None) -> Array:
    """Whether two rotations are within `atol` full radians, `(..., 4)` to `(...)`.

    The default `atol` is that of `is_unit`.

    Examples:
        >>> print(qj.is_close([1, 0, 0, 0], [-2, 0, 0, 0]))
        True
    """
    return _is_close(a, b, _tolerance(atol, a, b))
