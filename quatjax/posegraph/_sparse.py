"""Sparse normal equations with one block row for each pose that may move."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from quatjax._ground.host import Floats


def _adjacency(edges: NDArray[np.int64], count: int) -> sparse.csc_array:
    return sparse.csc_array(
        (np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (count, count)
    )


def held_poses(edges: NDArray[np.int64], fixed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The fixed poses, and the first pose of each connected part that has none."""
    _, parts = connected_components(_adjacency(edges, len(fixed)), directed=False)
    labels, firsts = np.unique(parts, return_index=True)
    held = fixed.copy()
    held[firsts[~np.isin(labels, parts[fixed])]] = True
    return held


def _factorised(
    matrix: sparse.csc_array, ordering: Literal["NATURAL", "MMD_AT_PLUS_A"]
) -> "SuperLU[np.float64]":
    # The matrices are positive definite: pivoting would only spoil the ordering.
    return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _fill_reducing_order(
    edges: NDArray[np.int64], free: NDArray[np.intp], count: int
) -> NDArray[np.intp]:
    """SuperLU's minimum degree order, found once on the poses instead of the scalars."""
    if not len(free):
        return free
    links = _adjacency(edges, count)
    links = (links + links.T)[free][:, free]
    dominant = sparse.diags_array(links.sum(0) + 1.0) - links
    return free[np.argsort(_factorised(sparse.csc_array(dominant), "MMD_AT_PLUS_A").perm_c)]


class NormalEquations:
    """The pattern of Σ Jᵀ W J for a graph. Held poses have no unknowns."""

    def __init__(self, edges: NDArray[np.int64], held: NDArray[np.bool_]) -> None:
        count = len(held)
        self._order = _fill_reducing_order(edges, np.flatnonzero(~held), count)
        size = self.size = len(self._order)
        place = np.full(count, -1)
        place[self._order] = np.arange(size)
        ends = place[edges]
        rows, columns = np.repeat(ends, 2, 1).ravel(), np.tile(ends, 2).ravel()
        used = np.flatnonzero((rows >= 0) & (columns >= 0))
        keys, slots = np.unique(rows[used] * size + columns[used], return_inverse=True)
        self._columns = keys % max(size, 1)
        self._starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._sum_blocks = sparse.csr_array(
            (np.ones(len(used)), (slots, used)), (len(keys), len(rows))
        )
        where = edges.ravel(), np.arange(edges.size)
        self._sum_ends = sparse.csr_array((np.ones(edges.size), where), (count, edges.size))

    def gathered(self, per_end: Floats) -> Floats:
        """`(E, 2 b, ...)` terms, summed for each pose into `(N, b, ...)`."""
        block = (per_end.shape[1] // 2, *per_end.shape[2:])
        summed = self._sum_ends @ per_end.reshape(-1, math.prod(block))
        return np.asarray(summed).reshape(-1, *block)

    def solver(self, per_edge: Floats, damping: float) -> Callable[[Floats], Floats]:
        """Factorise the sum of `(E, 2 b, 2 b)` terms, its diagonal raised by `damping`.

        The result maps `(N, b, ...)` right-hand sides to solutions, 0 at held poses.
        """
        if not self.size:
            return np.zeros_like
        b = per_edge.shape[1] // 2
        blocks = per_edge.reshape(-1, 2, b, 2, b).swapaxes(2, 3).reshape(-1, b * b)
        summed = np.asarray(self._sum_blocks @ blocks).reshape(-1, b, b)
        shape = (b * self.size,) * 2
        matrix = sparse.bsr_array((summed, self._columns, self._starts), shape).tocsr()
        diagonal = np.abs(matrix.diagonal())
        # An unknown that no edge measures has a zero row; it then stays where it is.
        matrix.setdiag(np.where(diagonal > 0, matrix.diagonal() + damping * diagonal, 1))
        factor = _factorised(sparse.csc_array(matrix.T), "NATURAL")

        def solve(rhs: Floats) -> Floats:
            ordered = rhs[self._order]
            x = np.zeros_like(rhs)
            x[self._order] = factor.solve(ordered.reshape(shape[0], -1)).reshape(
                ordered.shape
            )
            return x

        return solve
