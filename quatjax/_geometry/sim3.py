"""Similarities: the group Sim(3) of rotations, translations and changes of scale."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax._api.arguments import (
    FLAG,
    FRAME,
    POINT,
    QUATERNION,
    SCALAR,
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
from quatjax._backends.vector import Vector
from quatjax._geometry.group import Group
from quatjax._geometry.homogeneous import (
    TOLERANCE,
    block_triangular,
    bordered,
    homogeneous,
    split_homogeneous,
    void_unless_affine,
)
from quatjax._geometry.se3 import (
    Se3Element,
    composed,
    moments,
    relative_motion,
    void_without_rotation,
)
from quatjax._geometry.so3.action import moved_in_space, rotated, rotation_matrix
from quatjax._geometry.so3.algebra import conjugated, nudged
from quatjax._geometry.so3.creation import identities
from quatjax._geometry.so3.differentials import Sweep, exp_step, exp_step_inverse, in_frame
from quatjax._geometry.so3.exponential import (
    exponential,
    exponential_tangent,
    logarithm,
    logarithm_tangent,
)
from quatjax._geometry.so3.matrices import flattened, matrix_quaternion, orthogonality_error
from quatjax._numerics.components import cross, matrix_of
from quatjax._numerics.lengths import across, length, unit, unit_and_gain

SIMILARITY = Argument((8,), place=np.s_[..., 4:7])
SIMILARITY_TWIST = Argument((7,), place=np.s_[..., :3])


class Sim3Element(NamedTuple):
    """A rotation of any length, a translation and a scale."""

    q: Vector
    t: Vector
    s: Array


class Sim3Twist(NamedTuple):
    """A twist, with half of its rotation vector."""

    shift: Vector
    half_turn: Vector
    sigma: Array


def _checked(q: Vector, t: Vector, s: Array) -> Sim3Element:
    """NaN throughout unless the scale is positive."""
    valid = xp.nan_unless(s > 0, s)
    return Sim3Element(q * valid, t * valid, s * valid)


def _split_similarity(similarity: ArrayLike) -> Sim3Element:
    q, rest = split(similarity).cut(4)
    t, (s,) = rest.cut(3)
    return _checked(q, t, s)


def _join_similarity(x: Sim3Element) -> Array:
    """It is NaN throughout if its rotation is."""
    q, rest = void_without_rotation(x.q, x.t.followed_by(Vector((x.s,))))
    return join(q.followed_by(rest))


def _split_twist(twist: Vector) -> Sim3Twist:
    shift, rest = twist.cut(3)
    turn, (sigma,) = rest.cut(3)
    return Sim3Twist(shift, turn * 0.5, sigma)


def _join_twist(spiral: Sim3Twist) -> Array:
    """It is NaN throughout if its rotation is."""
    shift, x, sigma = spiral
    return join(shift.followed_by(x * 2, Vector((sigma + 0 * x[0],))))


def _composed(a: Sim3Element, b: Sim3Element) -> Sim3Element:
    return Sim3Element(
        *composed(Se3Element(a.q, a.t), Se3Element(b.q, b.t * a.s)), a.s * b.s
    )


def _relative(a: Sim3Element, b: Sim3Element) -> Sim3Element:
    q, t = relative_motion(Se3Element(a.q, a.t), Se3Element(b.q, b.t))
    return Sim3Element(q, t / a.s, b.s / a.s)


@Need.SPEED
def _exponential(spiral: Sim3Twist) -> Sim3Element:
    shift, x, sigma = spiral
    return Sim3Element(exponential(x), Sweep(x, sigma, 0).applied(shift), xp.exp(sigma))


@_exponential.defjvp
def _exponential_jvp(
    primals: tuple[Sim3Twist], tangents: tuple[Sim3Twist]
) -> tuple[Sim3Element, Sim3Element]:
    # t = W v, so dt = W dv + dW v.
    (shift, x, sigma), (dshift, dx, dsigma) = primals[0], tangents[0]
    result, sweep = _exponential(primals[0]), Sweep(x, sigma, 1)
    dt = sweep.applied(dshift) + sweep.change(dx, dsigma, shift)
    return result, Sim3Element(exponential_tangent(x, dx), dt, result.s * dsigma)


@Need.SPEED
def _logarithm(similarity: Sim3Element) -> Sim3Twist:
    x, sigma = logarithm(similarity.q), xp.log(similarity.s)
    return Sim3Twist(Sweep(x, sigma, 0).undone(similarity.t), x, sigma)


@_logarithm.defjvp
def _logarithm_jvp(
    primals: tuple[Sim3Element], tangents: tuple[Sim3Element]
) -> tuple[Sim3Twist, Sim3Twist]:
    # v = W⁻¹ t, so dv = W⁻¹ (dt − dW v).
    (q, _, s), (dq, dt, ds) = primals[0], tangents[0]
    shift, x, sigma = result = _logarithm(primals[0])
    u, gain = unit_and_gain(q, True)
    dx, dsigma, sweep = (
        logarithm_tangent(u, across(u, dq) * gain),
        ds / s,
        Sweep(x, sigma, 1),
    )
    return result, Sim3Twist(sweep.undone(dt - sweep.change(dx, dsigma, shift)), dx, dsigma)


def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """The similarity that moves nothing, repeated to `shape + (8,)`.

    Examples:
        >>> print(qj.sim3.identity())
        [1. 0. 0. 0. 0. 0. 0. 1.]
    """
    return identities("sim3.identity", shape, (1, 0, 0, 0, 0, 0, 0, 1), dtype)


@array_function("sim3.from_parts", q=QUATERNION, translation=POINT, scale=SCALAR)
def from_parts(q: ArrayLike, translation: ArrayLike, scale: ArrayLike) -> Array:
    """A similarity `(..., 8)` from `(..., 4)`, `(..., 3)` and `(...)`.

    The length of `q` is kept. A scale of 0 or less gives NaN.

    Examples:
        >>> print(qj.sim3.from_parts([1, 0, 0, 0], [1, 2, 3], 2))
        [1. 0. 0. 0. 1. 2. 3. 2.]
    """
    x = _checked(split(q), split(translation), xp.asarray(scale))
    return join((*x.q, *x.t, x.s))


@array_function("sim3.to_parts", similarity=SIMILARITY)
def to_parts(similarity: ArrayLike) -> tuple[Array, Array, Array]:
    """The quaternion `(..., 4)`, translation `(..., 3)` and scale `(...)`, as they are.

    A scale of 0 or less gives NaN.

    Examples:
        >>> print(*qj.sim3.to_parts([1, 0, 0, 0, 1, 2, 3, 2]))
        [1. 0. 0. 0.] [1. 2. 3.] 2.0
    """
    q, t, s = _split_similarity(similarity)
    return join(q), join(t), s


@array_function("sim3.compose", a=SIMILARITY, b=SIMILARITY)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """The product of two similarities, `(..., 8)`. `b` acts first.

    Examples:
        >>> print(qj.sim3.compose([1, 0, 0, 0, 1, 0, 0, 2], [1, 0, 0, 0, 3, 0, 0, 4]))
        [1. 0. 0. 0. 7. 0. 0. 8.]
    """
    return _join_similarity(_composed(_split_similarity(a), _split_similarity(b)))


@array_function("sim3.inverse", similarity=SIMILARITY)
def inverse(similarity: ArrayLike) -> Array:
    """The similarity that undoes this one, `(..., 8)`.

    Examples:
        >>> print(qj.sim3.inverse([1, 0, 0, 0, 2, 4, 6, 2]))
        [ 1.   0.   0.   0.  -1.  -2.  -3.   0.5]
    """
    q, t, s = _split_similarity(similarity)
    back = conjugated(q)
    return _join_similarity(Sim3Element(unit(back), rotated(back, t) / -s, 1 / s))


@array_function("sim3.apply", similarity=SIMILARITY, points=POINT)
@masks_itself
def apply(similarity: ArrayLike, points: ArrayLike) -> Array:
    """`s R p + t` for `(..., 3)` points and a `(..., 8)` similarity.

    Examples:
        >>> print(qj.sim3.apply([1, 0, 0, 1, 0, 0, 5, 2], [1, 0, 0]))
        [0. 2. 5.]
    """
    return moved_in_space(similarity, points, _split_similarity)


@array_function("sim3.exp", twist=SIMILARITY_TWIST)
def exp(twist: ArrayLike) -> Array:
    """The similarity `(..., 8)` reached along a twist `(..., 7)`. It is smooth everywhere.

    A twist is its translation part, its rotation vector in full radians, and σ = ln s.

    Examples:
        >>> print(qj.sim3.exp([1, 0, 0, 0, 0, 0, 1]))
        [1.     0.     0.     0.     1.7183 0.     0.     2.7183]
    """
    q, t, s = _exponential(_split_twist(split(twist)))
    return join(q.followed_by(t, Vector((s,))))


@array_function("sim3.log", similarity=SIMILARITY)
def log(similarity: ArrayLike) -> Array:
    """The twist `(..., 7)` of a similarity `(..., 8)`, turning by at most π full radians.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qj.sim3.log([1, 0, 0, 1, 0, 0, 3, 2]))
        [0.     0.     2.0794 0.     0.     1.5708 0.6931]
    """
    return _join_twist(_logarithm(_split_similarity(similarity)))


@array_function("sim3.adjoint", similarity=SIMILARITY)
def adjoint(similarity: ArrayLike) -> Array:
    """`[[s R, t̂ R, −t], [0, R, 0], [0, 0, 1]]`, `(..., 7, 7)`: body twists to spatial ones.

    Examples:
        >>> print(qj.sim3.adjoint([1, 0, 0, 0, 1, 2, 3, 2])[0])
        [ 2.  0.  0.  0. -3.  2. -1.]
    """
    q, t, s = _split_similarity(similarity)
    rows = rotation_matrix(q)
    block = block_triangular(tuple(row * s for row in rows), moments(t, rows), rows)
    return bordered(block, (-t).followed_by(t * 0))


@array_function("sim3.retract", similarity=SIMILARITY, step=SIMILARITY_TWIST)
def retract(similarity: ArrayLike, step: ArrayLike) -> Array:
    """`similarity · exp(step)`, `(..., 8)`: a body-frame twist `(..., 7)` in full radians.

    Examples:
        >>> print(qj.sim3.retract([0, 0, 0, 1, 0, 0, 0, 2], [1, 0, 0, 0, 0, 0, 0]))
        [ 0.  0.  0.  1. -2.  0.  0.  2.]
    """
    moved = _exponential(_split_twist(split(step)))
    return _join_similarity(_composed(_split_similarity(similarity), moved))


@array_function("sim3.difference", a=SIMILARITY, b=SIMILARITY)
def difference(a: ArrayLike, b: ArrayLike) -> Array:
    """`log(a⁻¹ b)`, `(..., 7)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qj.sim3.difference([1, 0, 0, 0, 1, 0, 0, 2], [1, 0, 0, 0, 5, 0, 0, 2]))
        [2. 0. 0. 0. 0. 0. 0.]
    """
    return _join_twist(_logarithm(_relative(_split_similarity(a), _split_similarity(b))))


@array_function("sim3.interpolate", a=SIMILARITY, b=SIMILARITY, t=SCALAR)
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The spiral motion from `a` (t = 0) to `b` (t = 1), `(..., 8)`, and on beyond.

    It turns the short way, the scale changes geometrically, and `t` broadcasts against
    the batch.

    Examples:
        >>> print(qj.sim3.interpolate(qj.sim3.identity(), [1, 0, 0, 0, 3, 0, 0, 4], 0.5))
        [1. 0. 0. 0. 1. 0. 0. 2.]
    """
    start, fraction = _split_similarity(a), xp.asarray(t)
    shift, x, sigma = _logarithm(_relative(start, _split_similarity(b)))
    part = Sim3Twist(shift * fraction, x * fraction, sigma * fraction)
    return _join_similarity(_composed(start, _exponential(part)))


@array_function("sim3.jacobian", twist=SIMILARITY_TWIST, frame=FRAME, inverse=FLAG)
def jacobian(twist: ArrayLike, *, frame: Frame = "body", inverse: bool = False) -> Array:
    """Sim(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 7, 7)`.

    `twist` is `(..., 7)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where the turn is
    a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qj.sim3.jacobian([1, 0, 0, 0, 0, 0, 0])[0])
        [1.  0.  0.  0.  0.  0.  0.5]
    """
    # The spatial twist of a change is (dt − dω × t − t dσ, dω, dσ).
    shift, x, sigma = _split_twist(in_frame(split(twist), frame))
    sweep, zero = Sweep(x, sigma, 1), xp.zeros_like(sigma)
    t = sweep.applied(shift)

    def corner(y: Vector) -> Vector:
        return sweep.change(y * 0.5, zero, shift) + cross(t, exp_step(x, y))

    column = sweep.change(x * 0, zero + 1, shift) - t
    maps: list[Callable[[Vector], Vector]]
    maps = [sweep.applied, corner, functools.partial(exp_step, x)]
    if inverse:
        unturn, column = functools.partial(exp_step_inverse, x), -sweep.undone(column)
        maps = [sweep.undone, lambda y: -sweep.undone(corner(unturn(y))), unturn]
    block = block_triangular(*(matrix_of(linear, x) for linear in maps))
    return bordered(block, column.followed_by(x * 0))


@array_function("sim3.from_matrix", m=homogeneous(3))
def from_matrix(m: ArrayLike) -> Array:
    """The similarity `(..., 8)` of a `(..., 4, 4)` or `(..., 3, 4)` matrix, with `w ≥ 0`.

    It may be rounded. It gives NaN unless it is `[[s R, t], [0, 1]]` to about 1%: for a
    mirror, a shear, unequal scales, or a scale that is held in the corner.

    Examples:
        >>> print(qj.sim3.from_matrix([[2, 0, 0, 5], [0, 2, 0, 6], [0, 0, 2, 7]]))
        [1. 0. 0. 0. 5. 6. 7. 2.]
    """
    block, t, last_rows = split_homogeneous(m)
    s = length(flattened(block)) / math.sqrt(3)
    rows = tuple(row / s for row in block)
    valid = orthogonality_error(rows) < 2 * TOLERANCE
    for row in last_rows:
        valid = valid & (abs(row[3] - 1) < TOLERANCE)
    q = matrix_quaternion(rows) * xp.nan_unless(valid, s)
    return _join_similarity(Sim3Element(void_unless_affine(q, last_rows), t, s))


@array_function("sim3.to_matrix", similarity=SIMILARITY)
def to_matrix(similarity: ArrayLike) -> Array:
    """The homogeneous matrix `[[s R, t], [0, 1]]`, `(..., 8)` to `(..., 4, 4)`.

    Examples:
        >>> print(qj.sim3.to_matrix([1, 0, 0, 0, 5, 6, 7, 2])[0])
        [2. 0. 0. 5.]
    """
    q, t, s = _split_similarity(similarity)
    return bordered(tuple(row * s for row in rotation_matrix(q)), t)


def _nudge(similarity: Array, step: Array) -> Array:
    (q, t, s), (shift, x, sigma) = _split_similarity(similarity), _split_twist(split(step))
    return join((*nudged(q, x), *(t + rotated(q, shift * s)), s + s * sigma))


SIM3 = Group(
    element=SIMILARITY,
    rotation_size=4,
    translation_size=3,
    tangent_size=7,
    compose=compose,
    inverse=inverse,
    apply=apply,
    retract=retract,
    difference=difference,
    nudge=_nudge,
)
