"""Weights over a set of samples."""

from quatjax._backends import Array, xp
from quatjax._ground.components import Matrix, stop_gradient
from quatjax._ground.vector import Vector


def shares(weights: Array, axis: int) -> Array:
    """Weights that sum to 1 along `axis`; NaN if one is negative or all are zero."""
    scaled = weights / stop_gradient(xp.amax(weights, axis, keepdims=True))
    valid = (weights >= 0).all(axis, keepdims=True)
    return scaled * (xp.nan_unless(valid, scaled) / scaled.sum(axis, keepdims=True))


def weighted_sum(x: Vector, weights: Array, axis: int, keepdims: bool = False) -> Vector:
    return (x * weights).map(lambda part: part.sum(axis, keepdims=keepdims))


def second_moment(a: Vector, b: Vector, weights: Array, axis: int) -> Matrix:
    """Σ w a bᵀ."""
    return tuple(weighted_sum(b, weights * part, axis) for part in a)
