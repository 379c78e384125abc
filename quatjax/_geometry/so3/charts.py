"""Rational charts of the sphere: gnomonic, Cayley and modified Rodrigues."""

from quatjax._api.arguments import QUATERNION, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.so3.algebra import body_part
from quatjax._numerics.components import cross, dot, quaternion, select
from quatjax._numerics.lengths import direction, length, unit, unit_and_gain


def gnomonic_step(g: Vector, b: Vector) -> Vector:
    """(I + ĝ + g gᵀ) b: the change of `g` for the body step `b`."""
    return b + cross(g, b) + g * dot(g, b)


@Need.SPEED
def gnomonic_point(q: Vector) -> Vector:
    return q.v / q.w


@gnomonic_point.defjvp
def _gnomonic_point_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    (q,), (dq,) = primals, tangents
    u, gain = unit_and_gain(q, False)
    g = gnomonic_point(q)
    return g, gnomonic_step(g, body_part(u, dq) * gain)


def lifted(g: Vector) -> Vector:
    return direction(quaternion(xp.ones_like(g[0]), g))


def _from_stereographic(p: Vector) -> Vector:
    """The square of normalize(1 + p)."""
    root = lifted(p)
    return quaternion(root.w * root.w - dot(root.v, root.v), root.v * (2 * root.w))


@array_function("gnomonic", q=QUATERNION)
def gnomonic(q: ArrayLike) -> Array:
    """The Gibbs vector `v / w`, `(..., 4)` to `(..., 3)`: tan θ · n on S³.

    Geodesics become straight lines. A half turn (`w = 0`) is a pole, and not valid
    input.

    Examples:
        >>> print(qj.gnomonic([2, 0, 0, 1]))
        [0.  0.  0.5]
    """
    return join(gnomonic_point(split(q)))


@array_function("gnomonic_inverse", g=VECTOR)
def gnomonic_inverse(g: ArrayLike) -> Array:
    """`normalize(1 + g)`, `(..., 3)` to `(..., 4)`: the turn by `2 atan ‖g‖`.

    Examples:
        >>> print(qj.gnomonic_inverse([0, 0, 1]))
        [0.7071 0.     0.     0.7071]
    """
    return join(lifted(split(g)))


@array_function("cayley", x=VECTOR)
def cayley(x: ArrayLike) -> Array:
    """`(1 − x) / (1 + x)` on S³, `(..., 3)` to `(..., 4)`: `4 atan ‖x‖` about `−x`.

    Examples:
        >>> print(qj.cayley([1, 0, 0]))
        [ 0. -1.  0.  0.]
    """
    return join(_from_stereographic(-split(x)))


@array_function("cayley_inverse", q=QUATERNION)
def cayley_inverse(q: ArrayLike) -> Array:
    """The inverse of `cayley` on S³, `(..., 4)` to `(..., 3)`. It sees the sign of `q`.

    −1 is a pole, and not valid input.

    Examples:
        >>> print(qj.cayley_inverse([0, -1, 0, 0]))
        [1. 0. 0.]
    """
    u = unit(split(q))
    far = u.w < 0
    # Towards −1, 1 + w cancels; it equals ‖v‖² / (1 − w).
    v = each(xp.where, far, u.v, 1)
    far_side = direction(v) * ((u.w - 1) / length(v))
    return join(select(far, far_side, u.v / (-1 - xp.where(far, 0, u.w))))


@array_function("from_mrp", mrp=VECTOR)
def from_mrp(mrp: ArrayLike) -> Array:
    """From modified Rodrigues parameters, tan(angle / 4) · axis, `(..., 3)`.

    Returns `(..., 4)`, and never flips the sign.

    Examples:
        >>> print(qj.from_mrp([0, 0, 1]))
        [0. 0. 0. 1.]
    """
    return join(_from_stereographic(split(mrp)))


@array_function("to_mrp", q=QUATERNION)
def to_mrp(q: ArrayLike) -> Array:
    """Modified Rodrigues parameters, `(..., 4)` to `(..., 3)`, at most 1 long.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qj.to_mrp([1, 0, 0, 1]))
        [0.     0.     0.4142]
    """
    u = unit(split(q), canonical=True)
    return join(u.v / (1 + u.w))
