"""A constant matrix with few entries in each row, applied without a matrix unit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._backends import Array, xp


class SparseMatrix(NamedTuple):
    """Row k has `weights[k][j]` in column `indices[k * terms + j]`, padded with zeros."""

    indices: tuple[int, ...]
    weights: tuple[tuple[float, ...], ...]

    @staticmethod
    def of(dense: NDArray[Any]) -> "SparseMatrix":
        terms = max(1, np.count_nonzero(dense, axis=1).max())
        indices = np.argsort(dense == 0, axis=1, kind="stable")[:, :terms]
        weights = np.take_along_axis(dense, indices, 1).tolist()
        return SparseMatrix(tuple(indices.ravel().tolist()), tuple(map(tuple, weights)))

    def times(self, x: Array) -> Array:
        """Along axis 0 of `x`, by one gather, one product and one sum."""
        weights = xp.constant(self.weights, x, x.ndim - 1)
        terms = xp.rows_at(x, self.indices).reshape(*weights.shape[:2], *x.shape[1:])
        return (terms * weights).sum(1)
