"""The Lie algebra of the unit quaternions, as 3-vectors and skew matrices."""

from quatjax._api.arguments import MATRIX, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import Matrix, cross, dot


def skew(x: Vector) -> Matrix:
    a, b, c = x
    zero = xp.zeros_like(a)
    return Vector((zero, -c, b)), Vector((c, zero, -a)), Vector((-b, a, zero))


@array_function("hat", x=VECTOR)
def hat(x: ArrayLike) -> Array:
    """The matrix of `y ↦ x × y`, `(..., 3)` to `(..., 3, 3)`.

    Examples:
        >>> print(qj.hat([1, 2, 3])[0])
        [ 0. -3.  2.]
    """
    return join_matrix(skew(split(x)))


@array_function("vee", m=MATRIX)
def vee(m: ArrayLike) -> Array:
    """The vector of the skew part of `m`, `(..., 3, 3)` to `(..., 3)`. It undoes `hat`.

    Examples:
        >>> print(qj.vee(qj.hat([1, 2, 3]) + np.eye(3)))
        [1. 2. 3.]
    """
    rows = split_matrix(m)
    return join(0.5 * (rows[k - 1][k - 2] - rows[k - 2][k - 1]) for k in range(3))


@array_function("bracket", x=VECTOR, y=VECTOR)
def bracket(x: ArrayLike, y: ArrayLike) -> Array:
    """The commutator `x y − y x = 2 x × y` of steps on S³, `(..., 3)`.

    Examples:
        >>> print(qj.bracket([1, 0, 0], [0, 1, 0]))
        [0. 0. 2.]
    """
    return join(cross(split(x), split(y)) * 2)


@array_function("ad", x=VECTOR)
def ad(x: ArrayLike) -> Array:
    """The matrix of `y ↦ bracket(x, y)` on S³, which is `2 hat(x)`, `(..., 3, 3)`.

    Examples:
        >>> print(qj.ad([1, 2, 3])[0])
        [ 0. -6.  4.]
    """
    return join_matrix(skew(split(x) * 2))


@array_function("killing", x=VECTOR, y=VECTOR)
def killing(x: ArrayLike, y: ArrayLike) -> Array:
    """The Killing form on S³, `tr(ad x · ad y) = −8 xᵀy`, `(..., 3)` to `(...)`.

    Examples:
        >>> print(qj.killing([1, 0, 0], [2, 5, 0]))
        -16.0
    """
    return -8 * dot(split(x), split(y))
