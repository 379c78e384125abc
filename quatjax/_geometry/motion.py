"""Points moved by an element of any group: turned, scaled, and then shifted.

Where each operation is a pass over memory, a rotation that many points share becomes a
matrix first. Its product is written out, for TF32 would round a `matmul`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatjax._api.arguments import ArrayLike
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import Matrix

Linear = Callable[[Vector, Vector], Vector]
"""From a rotation and a point to a vector that is linear in the point."""
_FEWEST_POINTS, _FEWEST_FOR_EACH = 8192, 8  # below these a matrix costs more than it saves


def _is_shared(element: Array, points: Array) -> bool:
    if not xp.vector_type.RUNS_OPERATORS:
        return False
    sizes = *element.shape, *points.shape
    if any(type(size) is not int for size in sizes):  # to compare a free size would fix it
        return False
    count = math.prod(map(max, element.shape[:-1], points.shape[:-1]))
    return count >= max(_FEWEST_POINTS, _FEWEST_FOR_EACH * math.prod(element.shape[:-1]))


def _columns(linear: Linear, rotation: Vector, points: Array) -> Matrix:
    """From one call, on all the unit vectors."""
    identity = tuple(map(tuple, np.eye(points.shape[-1]).tolist()))
    axes = xp.vector_type.unstacked(xp.constant(identity, points, points.ndim - 1))
    images = linear(rotation.with_axis(0), axes).stacked()
    return tuple(map(xp.vector_type.unstacked, xp.unstack(xp.moveaxis(images, 1, 0))))


def moved(
    element: ArrayLike,
    points: ArrayLike,
    parts: Callable[[Array], tuple[Any, ...]],
    rotated: Linear,
    displacement: Linear | None = None,
) -> Array:
    """The body of a function that `masks_itself`.

    `parts` gives the rotation, then any translation, then any scale. The matrix is that of
    `displacement`, R p − p, if there is one: it keeps all the digits of a small turn.
    """
    element, points = xp.asarray(element), xp.asarray(points)
    size, rank = points.shape[-1], points.ndim - 1

    def one_by_one(element: Array, points: Array) -> Array:
        rotation, *rest = parts(element)
        result = rotated(rotation, split(points))
        result = result * rest[1] if rest[1:] else result
        return join(result + rest[0] if rest else result)

    def with_a_matrix(element: Array) -> tuple[Any, ...]:
        rotation, *rest = parts(element)
        return *_columns(displacement or rotated, rotation, points), *rest

    def product(point: Vector, *factors: Any) -> Vector:
        result = point.combination(factors[:size])
        result = result + point if displacement else result
        return result * factors[size] if factors[size:] else result

    if not _is_shared(element, points):
        found: Array = xp.masked(one_by_one, [element, points], rank)
        return found
    # A mask spreads what it is given over the batch, so the matrix has one of its own.
    prepared = xp.masked(with_a_matrix, [element], rank)
    columns, rest = prepared[:size], prepared[size:]
    result = xp.masked(product, [split(points), *columns, *rest[1:]], rank)
    # Joined from its parts, so that the backward pass gets each of them contiguous.
    return join((result + rest[0] if rest else result).parts)
