"""Rotations made from nothing: the identity, an even grid, and uniform samples."""

import math

import numpy as np
from numpy.typing import NDArray

from quatjax._api.arguments import DTypeLike, Shape, batch_shape, require_count
from quatjax._backends import Array, xp
from quatjax._geometry.so3.algebra import normalize

# Alexa's two periods: √2, and the positive root of ψ⁴ = ψ + 4.
_PERIODS = math.sqrt(2), 1.533751168755204288118041


def identities(
    function: str, shape: Shape, element: tuple[int, ...], dtype: DTypeLike | None
) -> Array:
    one = xp.asarray(element, xp.float_dtype(function, dtype))
    return xp.copied(xp.broadcast_to(one, (*batch_shape(function, shape), len(element))))


def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """The quaternion `(1, 0, 0, 0)`, repeated to `shape + (4,)`.

    Examples:
        >>> print(qj.identity())
        [1. 0. 0. 0.]
    """
    return identities("identity", shape, (1, 0, 0, 0), dtype)


def spiral_grid(count: int) -> NDArray[np.float64]:
    steps = np.arange(count) + 0.5
    first, second = (2 * np.pi * (steps / period % 1) for period in _PERIODS)
    inner, outer = np.sqrt(steps / count), np.sqrt(steps[::-1] / count)
    circles = (inner, first), (outer, second)
    parts = [radius * f(angle) for radius, angle in circles for f in (np.sin, np.cos)]
    return np.stack(parts, -1)


def grid(count: int, dtype: DTypeLike | None = None) -> Array:
    """`(count, 4)` unit quaternions that cover the rotations evenly, always the same.

    They lie on the super-Fibonacci spiral of Alexa (2022), which exists for any count.

    Examples:
        >>> qj.grid(1000).shape
        (1000, 4)
    """
    rotations = spiral_grid(require_count("grid", "count", count))
    return xp.asarray(rotations, xp.float_dtype("grid", dtype))


def random(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Unit quaternions, `shape + (4,)`, uniform over the rotations.

    Examples:
        >>> qj.random(jax.random.key(0), (5,)).shape
        (5, 4)
    """
    chosen = xp.float_dtype("random", dtype)
    full = (*batch_shape("random", shape), 4)
    return xp.astype(normalize(xp.normal(key, full, xp.working_dtype(chosen))), chosen)
