"""Weights over a set of samples."""

import math

from quatjax._backends import Array, xp
from quatjax._ground.components import Matrix, basis, select, stop_gradient
from quatjax._ground.lengths import largest
from quatjax._ground.vector import Vector


def shares(weights: Array, axis: int) -> Array:
    """Weights that sum to 1 along `axis`; NaN if one is negative or all are zero."""
    scaled = weights / stop_gradient(xp.amax(weights, axis, keepdims=True))
    valid = (weights >= 0).all(axis, keepdims=True)
    return scaled * (xp.nan_unless(valid, scaled) / scaled.sum(axis, keepdims=True))


def is_rotation(q: Vector) -> Array:
    """Whether `unit` can take `q`: its length squared is a normal float."""
    size, limits = largest(q), xp.finfo(q.w.dtype)
    return (size >= math.sqrt(limits.tiny)) & (size <= math.sqrt(limits.max) / 2)


def unmasked(weights: Array, usable: Array, *values: Vector) -> tuple[Array, list[Vector]]:
    """The weights and values, with stand-ins for what has no weight and is not `usable`.

    Zero times NaN is NaN, in a gradient too. A usable value stays, for the derivative in
    its weight.
    """
    absent = (weights == 0) & ~usable
    return xp.where(absent, 0, weights), [select(absent, basis(x)[0], x) for x in values]


def weighted_sum(x: Vector, weights: Array, axis: int, keepdims: bool = False) -> Vector:
    return (x * weights).map(lambda part: part.sum(axis, keepdims=keepdims))


def second_moment(a: Vector, b: Vector, weights: Array, axis: int) -> Matrix:
    """Σ w a bᵀ."""
    return tuple(weighted_sum(b, weights * part, axis) for part in a)
