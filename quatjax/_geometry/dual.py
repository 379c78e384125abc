"""Dual quaternions `(q, ½ t q)`, and the blending of poses that they give."""

import math

from quatjax._api.arguments import POSE, Argument, ArrayLike, require_length
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.per_element import per_element, split_set
from quatjax._api.weights import heaviest, is_rotation, unmasked
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import Se3Element, join_pose, split_pose
from quatjax._geometry.so3.algebra import spatial_part, spatial_tangent
from quatjax._geometry.so3.geodesics import relative
from quatjax._numerics.components import dot, epsilon, signs, stop_gradient
from quatjax._numerics.lengths import branch_sign, largest, unit, unit_and_gain


def _to_dual(motion: Se3Element) -> tuple[Vector, Vector]:
    u = unit(motion.q)
    return u, spatial_tangent(u, motion.t * 0.5)


@per_element
def _from_dual(x: Vector) -> Array:
    real, dual = x.cut(4)
    u, gain = unit_and_gain(real, False)
    return join_pose(Se3Element(u, spatial_part(u, dual) * (2 * gain)))


def _sign_towards(pivot: Vector, u: Vector) -> Array:
    """The sign that brings `u` nearest to `pivot`; in a tie, their blend nearest to 1."""
    noise, agreement = 2 * epsilon(u.w), xp.settled(pivot.w * u.w)
    is_tie = (abs(xp.settled(dot(pivot, u))) <= noise) & (abs(agreement) > noise)
    return xp.where(is_tie, signs(agreement < 0, u.w), branch_sign(relative(pivot, u)))


@array_function("se3.to_dual", pose=POSE)
def to_dual(pose: ArrayLike) -> Array:
    """The unit dual quaternion `(q, ½ t q)`, `(..., 7)` to `(..., 8)`.

    Examples:
        >>> print(qj.se3.to_dual([1, 0, 0, 0, 2, 4, 6]))
        [1. 0. 0. 0. 0. 1. 2. 3.]
    """
    real, dual = _to_dual(split_pose(pose))
    return join((*real, *dual))


@array_function("se3.from_dual", dual=Argument((8,), place=POSE.place))
def from_dual(dual: ArrayLike) -> Array:
    """The pose of a dual quaternion of any length, `(..., 8)` to `(..., 7)`.

    Examples:
        >>> print(qj.se3.from_dual([2, 0, 0, 0, 0, 1, 2, 3]))
        [1. 0. 0. 0. 1. 2. 3.]
    """
    return _from_dual(split(dual))


@per_element
def _blend_terms(pose: Vector, w: Array, pivot: Vector, top: Array) -> Vector:
    """A weighted dual quaternion, on the side of `pivot`. `top` is the largest weight."""
    q, t = pose.cut(4)
    usable = is_rotation(q) & (largest(t) < float(xp.finfo(w.dtype).max) ** 0.5)
    w, motion = unmasked(w, usable, q, t)
    real, dual = _to_dual(Se3Element(*motion))
    sign = _sign_towards(unit(pivot.cut(4)[0]), real)
    return real.followed_by(dual) * (w / top * sign)


@array_function(
    "se3.blend", poses=Argument(("N", 7), place=POSE.place), weights=Argument(("N",))
)
def blend(poses: ArrayLike, weights: ArrayLike) -> Array:
    """Dual quaternion skinning: `(..., N, 7)` poses and `(..., N)` weights to `(..., 7)`.

    Each pose takes the sign nearest to the most heavily weighted one or, half a turn
    from it, the sign that gives the smaller turn. The weights need not sum to 1. A pose
    with weight zero is absent, whatever it holds; if all are, the result is NaN.

    Examples:
        >>> poses = [[1, 0, 0, 0, 0, 0, 0], [-1, 0, 0, 0, 4, 0, 0]]
        >>> print(qj.se3.blend(poses, [3, 1]))
        [1. 0. 0. 0. 1. 0. 0.]
    """
    w, members = xp.asarray(weights), split_set(poses)
    require_length("se3.blend", "poses", w.shape[-1], 1)
    held = stop_gradient(w)
    pivot = heaviest(members, xp.where(held == 0, -math.inf, held))
    top = xp.amax(abs(held), -1, keepdims=True)
    return _from_dual(_blend_terms(members, w, pivot, top).summed(-1))
