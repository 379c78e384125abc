"""The nearest of a set's points to each query, in memory that is linear in both."""

import math

from quatjax._api.arguments import VECTOR, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._backends import Array, xp

_BLOCK = 64  # points that are compared at once


@array_function("nearest points", block=Argument((_BLOCK, 3)), query=VECTOR)
def _nearest_in_block(block: ArrayLike, query: ArrayLike) -> tuple[Array, Array]:
    """The least squared distance, and its row as a float."""
    pairs = zip(xp.split(xp.asarray(block)), xp.split(xp.asarray(query)), strict=True)
    x, y, z = (candidates - wanted[..., None] for candidates, wanted in pairs)
    scores = -(x * x + y * y + z * z)
    rows = xp.constant(tuple(range(_BLOCK)), scores).reshape(*[1] * (scores.ndim - 1), -1)
    return -xp.amax(scores, -1), xp.where(xp.is_first_largest(scores), rows, 0).sum(-1)


def nearest_among(points: Array, queries: Array) -> Array:
    """For each of `(..., M, 3)` queries, the nearest of `(..., N, 3)` points."""
    *batch, count, _ = points.shape
    fixed, queries = xp.stop_gradient(points), xp.stop_gradient(queries)
    padding = xp.broadcast_to(fixed[..., :1, :], (*batch, -count % _BLOCK, 3))
    blocks = xp.concatenate([fixed, padding], -2).reshape(
        *batch, math.ceil(count / _BLOCK), 1, _BLOCK, 3
    )

    def improve(state: tuple[Array, ...], block: Array) -> tuple[tuple[Array, ...], None]:
        least, index, start = state
        square, row = _nearest_in_block(block, queries)
        is_nearer = square < least  # so never a copy in the padding
        index = xp.where(is_nearer, start + xp.astype(row, xp.int32), index)
        return (xp.where(is_nearer, square, least), index, start + _BLOCK), None

    like = queries[..., 0]
    zeros = xp.zeros_like(like, dtype=xp.int32)
    start: tuple[Array, ...] = xp.full_like(like, math.inf), zeros, zeros
    (_, index, _), _ = xp.scan(improve, start, xp.moveaxis(blocks, len(batch), 0))
    return xp.take_in_sets(points, index)
