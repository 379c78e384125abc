"""The quaternion product and what follows from it."""

from quatjax._api.arguments import QUATERNION, VECTOR, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import cross, dot, imaginary, matrix_of, quaternion
from quatjax._numerics.forms import bilinear
from quatjax._numerics.lengths import (
    direction,
    largest,
    leading_sign,
    length,
    rescaled,
    unit,
    unit_and_gain,
)


@bilinear
def product(a: Vector, b: Vector) -> Vector:
    return quaternion(a.w * b.w - dot(a.v, b.v), b.v * a.w + a.v * b.w + cross(a.v, b.v))


def conjugated(q: Vector) -> Vector:
    return quaternion(q.w, -q.v)


def reciprocal(q: Vector) -> Vector:
    u, gain = unit_and_gain(rescaled(q), False)
    return conjugated(u) * (gain / largest(q))


@bilinear
def body_part(q: Vector, dq: Vector) -> Vector:
    """vec(q̄ dq): for a unit `q`, the sphere step of `dq` in the body frame."""
    return dq.v * q.w - q.v * dq.w - cross(q.v, dq.v)


@bilinear
def spatial_part(q: Vector, dq: Vector) -> Vector:
    """vec(dq q̄): for a unit `q`, the sphere step of `dq` in the spatial frame."""
    return dq.v * q.w - q.v * dq.w + cross(q.v, dq.v)


@bilinear
def body_tangent(q: Vector, b: Vector) -> Vector:
    """q b: the tangent at `q` with the sphere step `b` in the body frame."""
    return quaternion(-dot(q.v, b), b * q.w + cross(q.v, b))


def nudged(q: Vector, b: Vector) -> Vector:
    """A unit multiple of q exp(b), to first order in `b`."""
    return unit(q + body_tangent(q, b))


@bilinear
def spatial_tangent(q: Vector, s: Vector) -> Vector:
    """s q: the tangent at `q` with the sphere step `s` in the spatial frame."""
    return quaternion(-dot(q.v, s), s * q.w - cross(q.v, s))


@array_function("multiply", a=QUATERNION, b=QUATERNION)
def multiply(a: ArrayLike, b: ArrayLike) -> Array:
    """The Hamilton product of two `(..., 4)` arrays. As rotations, `b` acts first.

    Lengths multiply; nothing is normalised.

    Examples:
        >>> print(qj.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
        [0. 0. 0. 1.]
    """
    return join(product(split(a), split(b)))


@array_function("conjugate", q=QUATERNION)
def conjugate(q: ArrayLike) -> Array:
    """`(w, −x, −y, −z)`, `(..., 4)`: the opposite rotation, at the same length.

    Examples:
        >>> print(qj.conjugate([1, 2, 3, 4]))
        [ 1. -2. -3. -4.]
    """
    return join(conjugated(split(q)))


@array_function("inverse", q=QUATERNION)
def inverse(q: ArrayLike) -> Array:
    """`conjugate(q) / norm(q)²`, `(..., 4)`. NaN for the zero quaternion.

    Examples:
        >>> print(qj.inverse([0, 2, 0, 0]))
        [ 0.  -0.5  0.   0. ]
    """
    return join(reciprocal(split(q)))


@array_function("norm", q=QUATERNION)
def norm(q: ArrayLike) -> Array:
    """The length, `(..., 4)` to `(...)`, at any scale. Its derivative at zero is 0.

    Examples:
        >>> print(qj.norm([1, 1, 1, 1]))
        2.0
    """
    return length(split(q))


@array_function("normalize", q=QUATERNION)
def normalize(q: ArrayLike) -> Array:
    """`q / norm(q)`, `(..., 4)`, at any scale. NaN for the zero quaternion.

    Examples:
        >>> print(qj.normalize([1e-13, 0, 0, 0]))
        [1. 0. 0. 0.]
    """
    return join(direction(split(q)))


@array_function("canonical", q=QUATERNION)
def canonical(q: ArrayLike) -> Array:
    """Whichever of `q` and `−q` has a positive first non-zero component, `(..., 4)`.

    The length is kept.

    Examples:
        >>> print(qj.canonical([0, -3, 4, 0]))
        [ 0.  3. -4.  0.]
    """
    parts = split(q)
    return join(parts * leading_sign(parts))


@array_function("pure", v=VECTOR)
def pure(v: ArrayLike) -> Array:
    """The imaginary quaternion `(0, v)`, `(..., 3)` to `(..., 4)`.

    Examples:
        >>> print(qj.pure([1, 2, 3]))
        [0. 1. 2. 3.]
    """
    return join(imaginary(split(v)))


@array_function("from_xyzw", xyzw=QUATERNION)
def from_xyzw(xyzw: ArrayLike) -> Array:
    """Reorder `(..., 4)` from `x y z w` (SciPy, RoMa, ROS) to `w x y z`.

    Examples:
        >>> print(qj.from_xyzw([1, 2, 3, 4]))
        [4. 1. 2. 3.]
    """
    x, y, z, w = split(xyzw)
    return join((w, x, y, z))


@array_function("to_xyzw", q=QUATERNION)
def to_xyzw(q: ArrayLike) -> Array:
    """Reorder `(..., 4)` from `w x y z` to `x y z w` (SciPy, RoMa, ROS).

    Examples:
        >>> print(qj.to_xyzw([4, 1, 2, 3]))
        [1. 2. 3. 4.]
    """
    w, x, y, z = split(q)
    return join((x, y, z, w))


@array_function("left_matrix", q=QUATERNION)
def left_matrix(q: ArrayLike) -> Array:
    """The `(..., 4, 4)` matrix of `b ↦ multiply(q, b)`.

    Examples:
        >>> print(qj.left_matrix([1, 2, 3, 4])[1])
        [ 2.  1. -4.  3.]
    """
    parts = split(q)
    return join_matrix(matrix_of(lambda b: product(parts, b), parts))


@array_function("right_matrix", q=QUATERNION)
def right_matrix(q: ArrayLike) -> Array:
    """The `(..., 4, 4)` matrix of `a ↦ multiply(a, q)`.

    Examples:
        >>> print(qj.right_matrix([1, 2, 3, 4])[1])
        [ 2.  1.  4. -3.]
    """
    parts = split(q)
    return join_matrix(matrix_of(lambda a: product(a, parts), parts))


@array_function("to_su2", q=QUATERNION)
def to_su2(q: ArrayLike) -> Array:
    """The complex `(..., 2, 2)` matrix `[[w + ix, y + iz], [−y + iz, w − ix]]`.

    The length is kept. Half-precision input gives complex64.

    Examples:
        >>> print(qj.to_su2([1, 2, 3, 4])[0])
        [1.+2.j 3.+4.j]
    """
    w, x, y, z = split(q)
    real, imag = (Vector((w, y)), Vector((-y, w))), (Vector((x, z)), Vector((z, -x)))
    return xp.complex(join_matrix(real), join_matrix(imag))


@array_function("from_su2", m=Argument((2, 2), is_complex=True))
def from_su2(m: ArrayLike) -> Array:
    """The inverse of `to_su2`, `(..., 2, 2)` to `(..., 4)`.

    A matrix that is not of that form gives the nearest one that is.

    Examples:
        >>> print(qj.from_su2([[1j, 0], [0, -1j]]))
        [0. 1. 0. 0.]
    """
    (a, b), (c, d) = split_matrix(m)
    first, second = a + d.conj(), b - c.conj()
    if xp.kind(a.dtype) != "complex":
        return join(Vector((first, 0 * first, second, 0 * second)) * 0.5)
    return join(Vector((first.real, first.imag, second.real, second.imag)) * 0.5)
