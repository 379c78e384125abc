"""Rigid motions of the plane: the group SE(2). A `Vector` of two is a complex number."""

import operator
from typing import NamedTuple

import numpy as np

from quatjax._api.arguments import (
    FLAG,
    FRAME,
    POSE,
    SCALAR,
    VECTOR,
    Argument,
    ArrayLike,
    DTypeLike,
    Frame,
    Shape,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.masking import masks_itself
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.group import Group
from quatjax._geometry.homogeneous import (
    bordered,
    homogeneous,
    split_homogeneous,
    void_unless_affine,
)
from quatjax._geometry.motion import moved
from quatjax._geometry.se3 import split_pose
from quatjax._geometry.so3.creation import identities
from quatjax._geometry.so3.differentials import in_frame
from quatjax._geometry.so3.projections import twist_about
from quatjax._numerics.arc import arc_ratio
from quatjax._numerics.complex_numbers import complex_product, conjugate_product, unit_root
from quatjax._numerics.components import Matrix, basis, dot, epsilon, stop_gradient
from quatjax._numerics.lengths import reduced_by, rescaled, unit, unit_and_gain
from quatjax._numerics.sinc import of_angle

PLANAR_POSE = Argument((4,), place=np.s_[..., 2:])
PLANAR_POINT = Argument((2,), place=np.s_[..., :])


class Se2Element(NamedTuple):
    """A rotation and a translation."""

    z: Vector  # a multiple of (cos, sin)
    t: Vector


class Se2Twist(NamedTuple):
    """A twist, with half of its angle."""

    shift: Vector
    half_angle: Array


def _split_pose(pose: ArrayLike) -> Se2Element:
    return Se2Element(*split(pose).cut(2))


def _join_pose(pose: Se2Element) -> Array:
    """It is NaN throughout if its rotation is."""
    return join(pose.z.followed_by(each(operator.add, pose.t, 0 * pose.z[0])))


def _split_twist(twist: Vector) -> Se2Twist:
    shift, turn = twist.cut(2)
    return Se2Twist(shift, 0.5 * turn[0])


def _join_twist(arc: Se2Twist) -> Array:
    return join((*arc.shift, 2 * arc.half_angle))


def _times_i(a: Vector) -> Vector:
    return Vector((-a[1], a[0]))


def _matrix(a: Vector) -> Matrix:
    """Of the product with `a`."""
    return Vector((a[0], -a[1])), Vector((a[1], a[0]))


def _half_turn(half_angle: Array, last: int) -> tuple[Vector, list[Array]]:
    """exp(i h), then its s₁, and h s₂ if `last` is 2."""
    cos, sin, *family = of_angle(half_angle, last)
    return Vector((cos, sin)), family


def _composed(a: Se2Element, b: Se2Element) -> Se2Element:
    turn = unit(a.z)
    return Se2Element(complex_product(turn, unit(b.z)), complex_product(turn, b.t) + a.t)


def _relative(a: Se2Element, b: Se2Element) -> Se2Element:
    """a⁻¹ b. As in `geodesics.relative`, it is exact for close or opposite rotations."""
    a_gain, b_gain = (unit_and_gain(stop_gradient(x.z), False)[1] for x in (a, b))
    start = a.z * a_gain
    sin = conjugate_product(start, reduced_by(b.z, a.z) * b_gain)[1]
    turn = Vector((dot(start, b.z * b_gain), sin))
    return Se2Element(turn, conjugate_product(unit(a.z), b.t - a.t))


@Need.SPEED
def _exponential(arc: Se2Twist) -> Se2Element:
    """The chord of the arc is exp(i h) (sin h / h) v."""
    root, (sinc,) = _half_turn(arc.half_angle, 1)
    return Se2Element(complex_product(root, root), complex_product(root, arc.shift) * sinc)


@_exponential.defjvp
def _exponential_jvp(
    primals: tuple[Se2Twist], tangents: tuple[Se2Twist]
) -> tuple[Se2Element, Se2Element]:
    (v, half_angle), (dv, dh) = primals[0], tangents[0]
    root, (sinc, bend) = _half_turn(half_angle, 2)
    dt = complex_product(root, dv * sinc + complex_product(Vector((-bend, sinc)), v) * dh)
    return _exponential(primals[0]), Se2Element(
        _times_i(complex_product(root, root)) * (2 * dh), dt
    )


@Need.SPEED
def _logarithm(pose: Se2Element) -> Se2Twist:
    """v = exp(−i h) (h / sin h) t."""
    root = unit_root(unit(pose.z))
    ratio = arc_ratio(root[0], 0)
    return Se2Twist(conjugate_product(root, pose.t) * ratio, root[1] * ratio)


@_logarithm.defjvp
def _logarithm_jvp(
    primals: tuple[Se2Element], tangents: tuple[Se2Element]
) -> tuple[Se2Twist, Se2Twist]:
    # The factor of t is h cot h − i h.
    (z, t), (dz, dt) = primals[0], tangents[0]
    u, gain = unit_and_gain(z, False)
    cos, sin = root = unit_root(u)
    ratio, dh = arc_ratio(cos, 0), conjugate_product(u, dz)[1] * (0.5 * gain)
    turning = t * (sin * (ratio + cos * arc_ratio(cos, 1))) + _times_i(t)
    return _logarithm(primals[0]), Se2Twist(
        conjugate_product(root, dt) * ratio - turning * dh, dh
    )


def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """The pose that moves nothing, repeated to `shape + (4,)`.

    Examples:
        >>> print(qj.se2.identity())
        [1. 0. 0. 0.]
    """
    return identities("se2.identity", shape, (1, 0, 0, 0), dtype)


@array_function("se2.from_parts", angle=SCALAR, translation=PLANAR_POINT)
def from_parts(angle: ArrayLike, translation: ArrayLike) -> Array:
    """A pose `(..., 4)` from an angle `(...)` in radians and a translation `(..., 2)`.

    Examples:
        >>> print(qj.se2.from_parts(np.pi / 2, [1, 2]))
        [0. 1. 1. 2.]
    """
    return _join_pose(Se2Element(_half_turn(xp.asarray(angle), 1)[0], split(translation)))


@array_function("se2.to_parts", pose=PLANAR_POSE)
def to_parts(pose: ArrayLike) -> tuple[Array, Array]:
    """The angle `(...)`, in (−π, π], and the translation `(..., 2)` of a pose.

    Examples:
        >>> print(*qj.se2.to_parts([0, 3, 1, 2]))
        1.5708 [1. 2.]
    """
    return 2 * _logarithm(_split_pose(pose)).half_angle, xp.cut(xp.asarray(pose), 2)[1]


@array_function("se2.compose", a=PLANAR_POSE, b=PLANAR_POSE)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """The product of two poses, `(..., 4)`. `b` acts first.

    Examples:
        >>> print(qj.se2.compose([0, 1, 1, 0], [1, 0, 3, 0]))
        [0. 1. 1. 3.]
    """
    return _join_pose(_composed(_split_pose(a), _split_pose(b)))


@array_function("se2.inverse", pose=PLANAR_POSE)
def inverse(pose: ArrayLike) -> Array:
    """The pose that undoes `pose`, `(..., 4)`.

    Examples:
        >>> print(qj.se2.inverse([0, 1, 1, 2]))
        [ 0. -1. -2.  1.]
    """
    z, t = _split_pose(pose)
    cos, sin = u = unit(z)
    return _join_pose(Se2Element(Vector((cos, -sin)), -conjugate_product(u, t)))


@array_function("se2.apply", pose=PLANAR_POSE, points=PLANAR_POINT)
@masks_itself
def apply(pose: ArrayLike, points: ArrayLike) -> Array:
    """Turn `(..., 2)` points by a `(..., 4)` pose, then shift them.

    Examples:
        >>> print(qj.se2.apply([0, 1, 5, 0], [1, 0]))
        [5. 1.]
    """
    return moved(pose, points, _split_pose, lambda z, x: complex_product(unit(z), x))


@array_function("se2.exp", twist=VECTOR)
def exp(twist: ArrayLike) -> Array:
    """The pose `(..., 4)` reached along a twist `vx vy θ`. It is smooth everywhere.

    Examples:
        >>> print(qj.se2.exp([np.pi, 0, np.pi]))
        [-1.  0.  0.  2.]
    """
    z, t = _exponential(_split_twist(split(twist)))
    return join(z.followed_by(t))


@array_function("se2.log", pose=PLANAR_POSE)
def log(pose: ArrayLike) -> Array:
    """The twist `(..., 3)` of a pose `(..., 4)`, with θ in (−π, π] full radians.

    A half turn gives +π, whatever the sign of its zero, and that branch's derivative.

    Examples:
        >>> print(qj.se2.log([-1, 0, 0, 2]))
        [3.1416 0.     3.1416]
    """
    return _join_twist(_logarithm(_split_pose(pose)))


@array_function("se2.adjoint", pose=PLANAR_POSE)
def adjoint(pose: ArrayLike) -> Array:
    """`[[R, (y, −x)ᵀ], [0, 1]]`, `(..., 3, 3)`: it takes body twists to spatial ones.

    Examples:
        >>> print(qj.se2.adjoint([1, 0, 1, 2])[:, 2])
        [ 2. -1.  1.]
    """
    z, t = _split_pose(pose)
    return bordered(_matrix(unit(z)), -_times_i(t))


@array_function("se2.retract", pose=PLANAR_POSE, step=VECTOR)
def retract(pose: ArrayLike, step: ArrayLike) -> Array:
    """`pose · exp(step)`, `(..., 4)`: a body-frame twist `(..., 3)` in full radians.

    Examples:
        >>> print(qj.se2.retract([0, 1, 0, 0], [1, 0, 0]))
        [0. 1. 0. 1.]
    """
    return _join_pose(_composed(_split_pose(pose), _exponential(_split_twist(split(step)))))


@array_function("se2.difference", a=PLANAR_POSE, b=PLANAR_POSE)
def difference(a: ArrayLike, b: ArrayLike) -> Array:
    """`log(a⁻¹ b)`, `(..., 3)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qj.se2.difference([0, 1, 0, 1], [0, 1, 0, 3]))
        [2. 0. 0.]
    """
    return _join_twist(_logarithm(_relative(_split_pose(a), _split_pose(b))))


@array_function("se2.interpolate", a=PLANAR_POSE, b=PLANAR_POSE, t=SCALAR)
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The circular arc from `a` (t = 0) to `b` (t = 1), `(..., 4)`, and on beyond.

    It turns the short way, and `t` broadcasts against the batch.

    Examples:
        >>> print(qj.se2.interpolate(qj.se2.identity(), [-1, 0, 0, 2], 0.5))
        [0. 1. 1. 1.]
    """
    start, fraction = _split_pose(a), xp.asarray(t)
    shift, half_angle = _logarithm(_relative(start, _split_pose(b)))
    return _join_pose(
        _composed(start, _exponential(Se2Twist(shift * fraction, half_angle * fraction)))
    )


@array_function("se2.jacobian", twist=VECTOR, frame=FRAME, inverse=FLAG)
def jacobian(twist: ArrayLike, *, frame: Frame = "body", inverse: bool = False) -> Array:
    """SE(2)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 3, 3)`.

    `twist` is `(..., 3)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where θ is a
    multiple of 2π other than 0; those are not valid input.

    Examples:
        >>> print(qj.se2.jacobian([1, 0, 0])[1])
        [0.  1.  0.5]
    """
    v, half_angle = _split_twist(in_frame(split(twist), frame))
    root, (sinc, bend) = _half_turn(half_angle, 2)
    lever = complex_product(Vector((bend, sinc)), v) * 0.5
    if inverse:
        return bordered(_matrix(Vector((root[0] / sinc, -half_angle))), lever / sinc)
    return bordered(_matrix(root * sinc), -complex_product(root, lever))


@array_function("se2.from_matrix", m=homogeneous(2))
def from_matrix(m: ArrayLike) -> Array:
    """The pose `(..., 4)` of a `(..., 3, 3)` or `(..., 2, 3)` matrix.

    The 2×2 block may be rounded and may carry a positive scale. A determinant of zero or
    less gives NaN, and so does a third row that does not start with zeros, to 0.01.

    Examples:
        >>> print(qj.se2.from_matrix([[0, -1, 5], [1, 0, 6]]))
        [0. 1. 5. 6.]
    """
    (first, second), t, last_rows = split_homogeneous(m)
    a, b, c, d = rescaled(first.followed_by(second))
    proper = a * d - b * c > 4 * epsilon(a)  # a smaller determinant is rounding noise
    z = unit(Vector((a + d, c - b))) * xp.nan_unless(proper, a)
    return _join_pose(Se2Element(void_unless_affine(z, last_rows), t))


@array_function("se2.to_matrix", pose=PLANAR_POSE)
def to_matrix(pose: ArrayLike) -> Array:
    """The homogeneous matrix, `(..., 4)` to `(..., 3, 3)`.

    Examples:
        >>> print(qj.se2.to_matrix([0, 1, 5, 6])[0])
        [ 0. -1.  5.]
    """
    z, t = _split_pose(pose)
    return bordered(_matrix(unit(z)), t)


@array_function("se2.to_se3", pose=PLANAR_POSE)
def to_se3(pose: ArrayLike) -> Array:
    """The same motion in space, where the plane is z = 0: `(..., 7)`, with `w ≥ 0`.

    Examples:
        >>> print(qj.se2.to_se3([0, 1, 5, 6]))
        [0.7071 0.     0.     0.7071 5.     6.     0.    ]
    """
    z, (x, y) = _split_pose(pose)
    cos, sin = unit_root(unit(z))
    zero = 0 * cos  # not a constant, so that NaN spreads
    return join((cos, zero, zero, sin, x + zero, y + zero, zero))


@array_function("se2.from_se3", pose=POSE)
def from_se3(pose: ArrayLike) -> Array:
    """A `(..., 7)` pose's x, y and turn about z, `(..., 4)`.

    The turn is the twist of `swing_twist`, which is not the Euler yaw. For a pose that is
    exactly upside down it is open, and is 0.

    Examples:
        >>> print(qj.se2.from_se3([1, 0.2, 0, 1, 5, 6, 7]))
        [0. 1. 5. 6.]
    """
    q, t = split_pose(pose)
    root = twist_about(unit(q), basis(t)[2])
    return _join_pose(Se2Element(complex_product(root, root), t.cut(2)[0]))


def _nudge(pose: Array, step: Array) -> Array:
    (z, t), (shift, h) = _split_pose(pose), _split_twist(split(step))
    return join(
        unit(z + _times_i(z) * (2 * h)).followed_by(t + complex_product(unit(z), shift))
    )


SE2 = Group(
    element=PLANAR_POSE,
    rotation_size=2,
    translation_size=2,
    tangent_size=3,
    compose=compose,
    inverse=inverse,
    apply=apply,
    retract=retract,
    difference=difference,
    nudge=_nudge,
)
