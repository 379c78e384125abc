"""Dual quaternions `(q, ½ t q)`, and the blending of poses that they give."""

import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Vector
from quatjax._ground.inputs import POSE, Argument, ArrayLike, array_function, require_length
from quatjax._ground.layout import join, split
from quatjax._ground.lengths import branch_sign, unit, unit_and_gain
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
    parts = split(dual).parts
    return join_pose(_from_dual(Vector(parts[:4]), Vector(parts[4:])))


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
    shares = jnp.asarray(weights)
    require_length("se3.blend", "poses", shares.shape[-1], 1)
    real, dual = _to_dual(split_pose(poses))
    heaviest = jnp.argmax(shares, axis=-1, keepdims=True)
    chosen = lax.broadcasted_iota(heaviest.dtype, shares.shape, shares.ndim - 1) == heaviest
    pivot = real.map(lambda x: jnp.where(chosen, x, 0).sum(-1, keepdims=True))
    shares = shares / lax.stop_gradient(abs(shares).max(-1, keepdims=True))
    signed = shares * branch_sign(relative(pivot, real))
    sums = ((part * signed).map(lambda x: x.sum(-1)) for part in (real, dual))
    return join_pose(_from_dual(*sums))
