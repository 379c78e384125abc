"""Dual quaternions `(q, ½ t q)`, and the blending of poses that they give."""

from quatjax._backends import Array, xp
from quatjax._ground.components import stop_gradient
from quatjax._ground.inputs import POSE, Argument, ArrayLike, array_function, require_length
from quatjax._ground.layout import join, split
from quatjax._ground.lengths import branch_sign, unit, unit_and_gain
from quatjax._ground.vector import Vector
from quatjax._maps.algebra import spatial_part, spatial_tangent
from quatjax._maps.geodesics import relative
from quatjax._maps.rigid import Motion, join_pose, split_pose


def _to_dual(motion: Motion) -> tuple[Vector, Vector]:
    u = unit(motion.q)
    return u, spatial_tangent(u, motion.t * 0.5)


def _from_dual(real: Vector, dual: Vector) -> Motion:
    u, gain = unit_and_gain(real, False)
    return Motion(u, spatial_part(u, dual) * (2 * gain))


@array_function("se3.to_dual", pose=POSE)
def to_dual(pose: ArrayLike) -> Array:
    """The unit dual quaternion `(q, ½ t q)`, `(..., 7)` to `(..., 8)`.

    Examples:
        >>> print(qj.se3.to_dual([1, 0, 0, 0, 2, 4, 6]))
        [1. 0. 0. 0. 0. 1. 2. 3.]
    """
    real, dual = _to_dual(split_pose(pose))
    return join((*real, *dual))


@array_function("se3.from_dual", dual=Argument((8,)))
def from_dual(dual: ArrayLike) -> Array:
    """The pose of a dual quaternion of any length, `(..., 8)` to `(..., 7)`.

    Examples:
        >>> print(qj.se3.from_dual([2, 0, 0, 0, 0, 1, 2, 3]))
        [1. 0. 0. 0. 1. 2. 3.]
    """
    return join_pose(_from_dual(*split(dual).cut(4)))


@array_function("se3.blend", poses=Argument(("N", 7)), weights=Argument(("N",)))
def blend(poses: ArrayLike, weights: ArrayLike) -> Array:
    """Dual quaternion skinning: `(..., N, 7)` poses and `(..., N)` weights to `(..., 7)`.

    Each pose takes the sign nearest to the most heavily weighted one. The weights need
    not sum to 1; if all are zero the result is NaN.

    Examples:
        >>> poses = [[1, 0, 0, 0, 0, 0, 0], [-1, 0, 0, 0, 4, 0, 0]]
        >>> print(qj.se3.blend(poses, [3, 1]))
        [1. 0. 0. 0. 1. 0. 0.]
    """
    shares = xp.asarray(weights)
    require_length("se3.blend", "poses", shares.shape[-1], 1)
    real, dual = _to_dual(split_pose(poses))
    chosen = xp.is_first_largest(shares)
    pivot = real.map(lambda x: xp.where(chosen, x, 0).sum(-1, keepdims=True))
    shares = shares / stop_gradient(xp.amax(abs(shares), -1, keepdims=True))
    signed = shares * branch_sign(relative(pivot, real))
    sums = ((part * signed).map(lambda x: x.sum(-1)) for part in (real, dual))
    return join_pose(_from_dual(*sums))
