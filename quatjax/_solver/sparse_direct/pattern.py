"""Symmetric matrices that are sums of dense blocks, and their factors by SuperLU or LAPACK.

A node is one row of one variable. The pattern is worked out on nodes, not on numbers.
A link is a pair of nodes that some block joins, each node with itself included. In CSC
storage a node's columns all have the same rows, so its entries are one dense rectangle, as
high as the nodes that are linked to it, and each link is a band across that rectangle.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from quatjax._api.host import Floats

Integers: TypeAlias = NDArray[Any]


def starts_of(lengths: Integers) -> Integers:
    """Where each of several parts begins in their concatenation."""
    found: Integers = np.cumsum(lengths) - lengths
    return found


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """The concatenation of each `arange(start, start + length)`."""
    shifts = np.repeat(starts - starts_of(lengths), lengths)
    found: Integers = shifts + np.arange(lengths.sum())
    return found


class Tuples(NamedTuple):
    """`(K, k)` nodes. Those in a column have the same number of unknowns."""

    nodes: Integers
    sizes: tuple[int, ...]

    def spread(self) -> tuple[Integers, Integers]:
        """For each unknown of a tuple: its node's column, and its place in that node."""
        sizes = np.array(self.sizes, int)
        return np.repeat(np.arange(len(sizes)), sizes), ranges(0 * sizes, sizes)

    def unknowns(self, starts: Integers) -> Integers:
        """The numbers of each tuple's unknowns, from the first of each node."""
        owners, places = self.spread()
        found: Integers = starts[self.nodes][:, owners] + places
        return found

    def at(self, rows: Any, columns: Sequence[int] | None = None) -> "Tuples":
        if columns is None:
            return Tuples(self.nodes[rows], self.sizes)
        return Tuples(self.nodes[rows][:, columns], tuple(self.sizes[k] for k in columns))


def superlu(matrix: Any, ordering: Any = "NATURAL") -> "SuperLU[np.float64]":
    # Pivoting would only spoil the order. Relaxed supernodes take up to four times as long.
    try:
        return splu(
            matrix, ordering, 0.0, relax=1, panel_size=8, options={"SymmetricMode": True}
        )
    except (RuntimeError, SystemError, MemoryError) as error:
        if "singular" in str(error):
            raise np.linalg.LinAlgError(str(error)) from None
        # SuperLU reports a failed allocation in several ways, and has no other failure.
        raise MemoryError(
            f"SuperLU ran out of memory for a factor of {matrix.shape[0]:,} unknowns "
            f'({error}); linear_solver="cg" needs no factor'
        ) from None


def _order(first: Integers, second: Integers, count: int) -> tuple[Integers, Integers]:
    """A minimum degree order of linked nodes, and the lengths of the factor's columns."""
    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    links = sparse.csc_array((np.ones(len(first)), (first, second)), (count, count))
    # SuperLU offers its ordering only with a factor, so factorise the graph's Laplacian.
    # Barely dominant, so that no entry of the factor underflows.
    factor = superlu(
        sparse.csc_array(sparse.diags_array(links.sum(0) + 1e-6) - links), "MMD_AT_PLUS_A"
    )
    lower = factor.L
    lower.sort_indices()
    lengths = np.diff(lower.indptr)
    # In the elimination tree a column's parent is its first row below the diagonal. The
    # extra node `count` is the parent of those that have none.
    below = lower.indices[np.minimum(lower.indptr[:-1] + 1, lower.nnz - 1)]
    edges = np.where(lengths > 1, below, count), np.arange(count)
    # Each subtree in one piece makes larger supernodes.
    tree = sparse.csr_array((np.ones(count), edges), (count + 1, count + 1))
    postorder = depth_first_order(tree, count, return_predecessors=False)[:0:-1]
    return np.argsort(factor.perm_c)[postorder], lengths[postorder]


class Pattern:
    """Where the blocks between pairs of `Tuples` go in a CSC matrix of `free` nodes."""

    def __init__(
        self,
        sizes: Integers,
        free: NDArray[np.bool_],
        pairs: Sequence[tuple[Tuples, Tuples]],
    ) -> None:
        nodes, self._pairs = np.flatnonzero(free), pairs
        count = len(nodes)
        place = np.full(len(free), -1)
        place[nodes] = np.arange(count)
        # A link's key is column · count + row, or −1 if either node is not free. The
        # diagonal's come first, and `_blocks` gives each key's place among the unique ones.
        keys = [np.arange(count) * (count + 1)]
        for rows, columns in pairs:
            a, b = place[rows.nodes][:, :, None], place[columns.nodes][:, None]
            keys.append(np.where((a < 0) | (b < 0), -1, b * count + a).ravel())
        unique, self._blocks = np.unique(np.concatenate([[-1], *keys]), return_inverse=True)
        self._links = np.divmod(unique[1:], max(count, 1))
        self._order, lengths = _order(*self._links, count)
        self.nodes = nodes[self._order]
        """In the order of the matrix."""
        self.sizes = sizes[self.nodes]
        self.unknowns = ranges(starts_of(sizes)[self.nodes], self.sizes)
        self.work = float((lengths**2.0 * self.sizes**3).sum())
        """About the multiplications in a factorisation."""

    @functools.cached_property
    def _storage(self) -> tuple[Integers, Integers, list[Integers], Integers]:
        """The matrix's indices and pointers, the pairs' slots, and its diagonal's."""
        sizes, count = self.sizes, len(self.sizes)
        columns, rows = (np.argsort(self._order)[x] for x in self._links)
        by_column = np.argsort(columns * count + rows)
        # For each node: its rectangle's height, and where that starts among the entries.
        heights = np.bincount(columns, sizes[rows], count).astype(int)
        firsts = starts_of(sizes * heights)
        # `every_row` lists the rows of one column of each node in turn. A node's part
        # starts at its top, and a link's part at its depth.
        link_rows = rows[by_column]
        every_row = ranges(starts_of(sizes)[link_rows], sizes[link_rows])
        tops, depths = starts_of(heights), np.empty_like(by_column)
        depths[by_column] = starts_of(sizes[link_rows])
        lengths = np.repeat(heights, sizes)
        indices = every_row.astype(np.int32)[ranges(np.repeat(tops, sizes), lengths)]

        # Entry (i, j) of a block is at its corner + j · its stride + i. A block that
        # touches a node which is not free goes past the end, where `summed` cuts it off.
        links = self._blocks[1:]
        corners = np.r_[len(indices), firsts[columns] + depths - tops[columns]][links]
        strides = np.r_[0, heights[columns]][links]
        own = corners[:count][self._order]
        diagonal = np.repeat(own, sizes) + ranges(0 * sizes, sizes) * (lengths + 1)
        slots, start = [], count
        for a, b in self._pairs:
            shape = (*a.nodes.shape, b.nodes.shape[1])
            span = slice(start, start := start + int(np.prod(shape)))
            (row_nodes, i), (column_nodes, j) = a.spread(), b.spread()
            corner, stride = (
                x[span].reshape(shape)[:, :, column_nodes] for x in (corners, strides)
            )
            slots.append(((corner + stride * j).take(row_nodes, 1) + i[:, None]).ravel())
        return indices, np.r_[0, np.cumsum(lengths)].astype(np.int32), slots, diagonal

    def summed(self, blocks: Sequence[Floats], first: int = 0) -> Floats:
        """The matrix's entries, from the blocks of the pairs from the `first` on."""
        indices, _, slots, _ = self._storage
        pairs = zip(slots[first:], blocks, strict=False)
        sums: list[Any] = [
            np.bincount(where, x.ravel(), len(indices))[: len(indices)]
            for where, x in pairs
            if len(where)
        ]
        entries: Floats = functools.reduce(np.add, sums or [np.zeros(len(indices))])
        return entries

    @property
    def diagonal(self) -> Integers:
        return self._storage[3]

    def matrix(self, entries: Floats) -> Any:
        return sparse.csc_array((entries, *self._storage[:2]), (len(self.unknowns),) * 2)

    def solver(self, entries: Floats) -> Callable[[Floats], Floats]:
        size = len(self.unknowns)
        if not size:
            return np.zeros_like
        if self.work > size**3 / 20:  # LAPACK is then quicker, though it works on zeros
            with contextlib.suppress(np.linalg.LinAlgError):
                factor = scipy.linalg.cho_factor(
                    self.matrix(entries).toarray(), True, True, False
                )
                return functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
        return superlu(self.matrix(entries)).solve
