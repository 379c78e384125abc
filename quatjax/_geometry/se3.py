"""Rigid motions: the group SE(3), its exponential and its logarithm."""

import functools
import operator
from typing import NamedTuple

from quatjax._api.arguments import (
    FLAG,
    FRAME,
    POINT,
    POSE,
    QUATERNION,
    SCALAR,
    TWIST,
    ArrayLike,
    DTypeLike,
    Frame,
    Shape,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split
from quatjax._api.masking import masks_itself
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.group import Group
from quatjax._geometry.homogeneous import (
    block_triangular,
    bordered,
    homogeneous,
    split_homogeneous,
    void_unless_affine,
)
from quatjax._geometry.so3.action import moved_in_space, rotated, rotation_matrix
from quatjax._geometry.so3.algebra import conjugated, nudged, product
from quatjax._geometry.so3.creation import identities
from quatjax._geometry.so3.differentials import (
    exp_step,
    exp_step_change,
    exp_step_inverse,
    in_frame,
    log_step,
    log_step_change,
)
from quatjax._geometry.so3.exponential import (
    exponential,
    exponential_tangent,
    logarithm,
    logarithm_tangent,
)
from quatjax._geometry.so3.geodesics import relative
from quatjax._geometry.so3.matrices import matrix_quaternion
from quatjax._numerics.components import Matrix, cross, matrix_of, transposed
from quatjax._numerics.lengths import across, unit, unit_and_gain


class Se3Element(NamedTuple):
    """A rotation of any length, and a translation."""

    q: Vector
    t: Vector


class Se3Twist(NamedTuple):
    """A twist, with half of its rotation vector."""

    shift: Vector
    half_turn: Vector


def split_pose(pose: ArrayLike) -> Se3Element:
    return Se3Element(*split(pose).cut(4))


def join_pose(motion: Se3Element) -> Array:
    return join(motion.q.followed_by(motion.t))


def split_twist(twist: ArrayLike) -> Se3Twist:
    shift, turn = split(twist).cut(3)
    return Se3Twist(shift, turn * 0.5)


def join_twist(screw: Se3Twist) -> Array:
    return join(screw.shift.followed_by(screw.half_turn * 2))


def void_without_rotation(q: Vector, t: Vector) -> Se3Element:
    """A motion that is NaN throughout if its rotation is."""
    return Se3Element(q, each(operator.add, t, 0 * q.w))


def moments(t: Vector, rows: Matrix) -> Matrix:
    """t̂ R."""
    return transposed([cross(t, column) for column in transposed(rows)])


def composed(a: Se3Element, b: Se3Element) -> Se3Element:
    return void_without_rotation(product(unit(a.q), unit(b.q)), rotated(a.q, b.t) + a.t)


def relative_motion(a: Se3Element, b: Se3Element) -> Se3Element:
    return Se3Element(relative(a.q, b.q), rotated(conjugated(a.q), b.t - a.t))


@Need.SPEED
def screw_exponential(screw: Se3Twist) -> Se3Element:
    shift, x = screw
    return Se3Element(exponential(x), exp_step(x, shift))


@screw_exponential.defjvp
def _screw_exponential_jvp(
    primals: tuple[Se3Twist], tangents: tuple[Se3Twist]
) -> tuple[Se3Element, Se3Element]:
    # t = J(x) ρ, so dt = J(x) dρ + dJ(x) ρ.
    (shift, x), (dshift, dx) = primals[0], tangents[0]
    dt = exp_step(x, dshift) + exp_step_change(x, dx, shift)
    return screw_exponential(primals[0]), Se3Element(exponential_tangent(x, dx), dt)


@Need.SPEED
def screw_logarithm(motion: Se3Element) -> Se3Twist:
    return Se3Twist(log_step(unit(motion.q, canonical=True), motion.t), logarithm(motion.q))


@screw_logarithm.defjvp
def _screw_logarithm_jvp(
    primals: tuple[Se3Element], tangents: tuple[Se3Element]
) -> tuple[Se3Twist, Se3Twist]:
    # ρ = J⁻¹ t, so dρ = J⁻¹ dt + dJ⁻¹ t.
    (q, t), (dq, dt) = primals[0], tangents[0]
    u, gain = unit_and_gain(q, True)
    du = across(u, dq) * gain
    dshift = log_step(u, dt) + log_step_change(u, du, t)
    return screw_logarithm(primals[0]), Se3Twist(dshift, logarithm_tangent(u, du))


def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """The pose that moves nothing, repeated to `shape + (7,)`.

    Examples:
        >>> print(qj.se3.identity())
        [1. 0. 0. 0. 0. 0. 0.]
    """
    return identities("se3.identity", shape, (1, 0, 0, 0, 0, 0, 0), dtype)


@array_function("se3.from_parts", q=QUATERNION, translation=POINT)
def from_parts(q: ArrayLike, translation: ArrayLike) -> Array:
    """A pose `(..., 7)` from `(..., 4)` and `(..., 3)`. The length of `q` is kept.

    Examples:
        >>> print(qj.se3.from_parts([1, 0, 0, 0], [1, 2, 3]))
        [1. 0. 0. 0. 1. 2. 3.]
    """
    return join_pose(Se3Element(split(q), split(translation)))


@array_function("se3.to_parts", pose=POSE)
def to_parts(pose: ArrayLike) -> tuple[Array, Array]:
    """The quaternion `(..., 4)` and the translation `(..., 3)` of a pose, as they are.

    Examples:
        >>> print(*qj.se3.to_parts([1, 0, 0, 0, 1, 2, 3]))
        [1. 0. 0. 0.] [1. 2. 3.]
    """
    return xp.cut(xp.asarray(pose), 4)


@array_function("se3.compose", a=POSE, b=POSE)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """The product of two poses, `(..., 7)`. `b` acts first.

    Examples:
        >>> print(qj.se3.compose([0, 0, 0, 1, 1, 0, 0], [1, 0, 0, 0, 3, 0, 0]))
        [ 0.  0.  0.  1. -2.  0.  0.]
    """
    return join_pose(composed(split_pose(a), split_pose(b)))


@array_function("se3.inverse", pose=POSE)
def inverse(pose: ArrayLike) -> Array:
    """The pose that undoes `pose`, `(..., 7)`.

    Examples:
        >>> print(qj.se3.inverse([1, 0, 0, 0, 1, 2, 3]))
        [ 1.  0.  0.  0. -1. -2. -3.]
    """
    q, t = split_pose(pose)
    back = conjugated(q)
    return join_pose(Se3Element(unit(back), -rotated(back, t)))


@array_function("se3.apply", pose=POSE, points=POINT)
@masks_itself
def apply(pose: ArrayLike, points: ArrayLike) -> Array:
    """Turn `(..., 3)` points by a `(..., 7)` pose, then shift them.

    Examples:
        >>> print(qj.se3.apply([1, 0, 0, 1, 0, 0, 5], [1, 0, 0]))
        [0. 1. 5.]
    """
    return moved_in_space(pose, points, split_pose)


@array_function("se3.exp", twist=TWIST)
def exp(twist: ArrayLike) -> Array:
    """The pose `(..., 7)` reached along a twist `(..., 6)`. It is smooth everywhere.

    A twist is its translation part, then its rotation vector in full radians.

    Examples:
        >>> print(qj.se3.exp([np.pi, 0, 0, 0, 0, np.pi]))
        [0. 0. 0. 1. 0. 2. 0.]
    """
    return join_pose(screw_exponential(split_twist(twist)))


@array_function("se3.log", pose=POSE)
def log(pose: ArrayLike) -> Array:
    """The twist `(..., 6)` of a pose `(..., 7)`, turning by at most π full radians.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qj.se3.log([0, 0, 0, 1, 0, 2, 0]))
        [3.1416 0.     0.     0.     0.     3.1416]
    """
    return join_twist(screw_logarithm(split_pose(pose)))


@array_function("se3.adjoint", pose=POSE)
def adjoint(pose: ArrayLike) -> Array:
    """`[[R, t̂ R], [0, R]]`, `(..., 6, 6)`: it takes body twists to spatial ones.

    Examples:
        >>> print(qj.se3.adjoint([1, 0, 0, 0, 1, 2, 3])[0])
        [ 1.  0.  0.  0. -3.  2.]
    """
    q, t = split_pose(pose)
    rows = rotation_matrix(q)
    return join_matrix(block_triangular(rows, moments(t, rows), rows))


@array_function("se3.retract", pose=POSE, step=TWIST)
def retract(pose: ArrayLike, step: ArrayLike) -> Array:
    """`pose · exp(step)`, `(..., 7)`: a body-frame twist `(..., 6)` in full radians.

    Examples:
        >>> print(qj.se3.retract([0, 0, 0, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0]))
        [ 0.  0.  0.  1. -1.  0.  0.]
    """
    return join_pose(composed(split_pose(pose), screw_exponential(split_twist(step))))


@array_function("se3.difference", a=POSE, b=POSE)
def difference(a: ArrayLike, b: ArrayLike) -> Array:
    """`log(a⁻¹ b)`, `(..., 6)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qj.se3.difference([1, 0, 0, 0, 1, 0, 0], [1, 0, 0, 0, 3, 0, 0]))
        [2. 0. 0. 0. 0. 0.]
    """
    return join_twist(screw_logarithm(relative_motion(split_pose(a), split_pose(b))))


@array_function("se3.interpolate", a=POSE, b=POSE, t=SCALAR)
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The screw motion from `a` (t = 0) to `b` (t = 1), `(..., 7)`, and on beyond.

    It turns the short way, as `slerp` does, and `t` broadcasts against the batch.

    Examples:
        >>> print(qj.se3.interpolate(qj.se3.identity(), [0, 0, 0, 1, 0, 2, 0], 0.5))
        [0.7071 0.     0.     0.7071 1.     1.     0.    ]
    """
    start = split_pose(a)
    whole = screw_logarithm(relative_motion(start, split_pose(b)))
    part = Se3Twist(*(x * xp.asarray(t) for x in whole))
    return join_pose(composed(start, screw_exponential(part)))


@array_function("se3.from_matrix", m=homogeneous(3))
def from_matrix(m: ArrayLike) -> Array:
    """The pose `(..., 7)` of a `(..., 4, 4)` or `(..., 3, 4)` matrix, with `w ≥ 0`.

    The 3×3 block is read as `quatjax.from_matrix` reads it. A fourth row that does
    not start with zeros, to 0.01, gives NaN: the matrix is probably transposed.

    Examples:
        >>> print(qj.se3.from_matrix([[1, 0, 0, 5], [0, 1, 0, 6], [0, 0, 1, 7]]))
        [1. 0. 0. 0. 5. 6. 7.]
    """
    block, t, last_rows = split_homogeneous(m)
    q = void_unless_affine(matrix_quaternion(block), last_rows)
    return join_pose(void_without_rotation(q, t))


@array_function("se3.to_matrix", pose=POSE)
def to_matrix(pose: ArrayLike) -> Array:
    """The homogeneous matrix, `(..., 7)` to `(..., 4, 4)`.

    Examples:
        >>> print(qj.se3.to_matrix([1, 0, 0, 0, 5, 6, 7])[:, 3])
        [5. 6. 7. 1.]
    """
    q, t = split_pose(pose)
    return bordered(rotation_matrix(q), t)


def _nudge(pose: Array, step: Array) -> Array:
    (q, t), (shift, x) = split_pose(pose), split_twist(step)
    return join_pose(Se3Element(nudged(q, x), t + rotated(q, shift)))


def screw_jacobian(screw: Se3Twist, inverse: bool) -> tuple[Matrix, Matrix]:
    """The diagonal and corner blocks of SE(3)'s left Jacobian, or of its inverse."""
    shift, x = screw
    # The corner is the derivative of the rotation's Jacobian along the shift.
    corner = functools.partial(exp_step_change, x, shift * 0.5)
    if not inverse:
        return matrix_of(functools.partial(exp_step, x), x), matrix_of(corner, x)
    undo = functools.partial(exp_step_inverse, x)
    return matrix_of(undo, x), matrix_of(lambda y: -undo(corner(undo(y))), x)


@array_function("se3.jacobian", twist=TWIST, frame=FRAME, inverse=FLAG)
def jacobian(twist: ArrayLike, *, frame: Frame = "body", inverse: bool = False) -> Array:
    """SE(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 6, 6)`.

    `twist` is `(..., 6)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where the turn is
    a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qj.se3.jacobian([0, 0, 1, 0, 0, 0])[0])
        [1.  0.  0.  0.  0.5 0. ]
    """
    at = Se3Twist(*(in_frame(part, frame) for part in split_twist(twist)))
    diagonal, corner = screw_jacobian(at, inverse)
    return join_matrix(block_triangular(diagonal, corner, diagonal))


SE3 = Group(
    element=POSE,
    rotation_size=4,
    translation_size=3,
    tangent_size=6,
    compose=compose,
    inverse=inverse,
    apply=apply,
    retract=retract,
    difference=difference,
    nudge=_nudge,
)
