"""Elimination of a variable whose rows no residual joins, such as a bundle's points.

With that variable last the matrix is [[U, W], [Wᵀ, V]], and V is block diagonal. The others
solve the Schur complement U − W V⁻¹ Wᵀ, and the eliminated rows follow by substitution.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse

from quatjax._api.host import Floats
from quatjax._solver.definite import diagonalized
from quatjax._solver.sparse.problem import spans
from quatjax._solver.sparse_direct.pattern import Integers, Tuples, ranges, starts_of

Columns: TypeAlias = slice | Integers
Blocks: TypeAlias = Callable[[Columns, Columns], Floats]
"""Gives a part of each of a term's `(M, D, D)` Hessians."""
_SIDES: tuple[Literal["left"], Literal["right"]] = "left", "right"
_BATCH = 1024  # pairs of residuals, which stay in the cache


def _summing(rows: Integers, count: int) -> Callable[[Floats], Floats]:
    """A function that adds entry k of its argument to entry `rows[k]` of `count` zeros."""
    matrix = sparse.csc_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (count, len(rows))
    )
    return lambda x: np.asarray(matrix @ x.reshape(len(rows), -1)).reshape(
        count, *x.shape[1:]
    )


class Coupling:
    """A term that reads the eliminated variable, `count` nodes from `first`, in a `slot`.

    Its residuals are grouped by the other rows that they read: by camera, say.
    """

    def __init__(self, read: Tuples, slot: int, first: int, count: int) -> None:
        others = read.at(slice(None), [k for k in range(len(read.sizes)) if k != slot])
        groups, group_of = np.zeros((1, 0), int), np.zeros(len(read.nodes), int)
        # As `unique` along an axis, which is slow: each column splits the groups so far.
        for column in others.nodes.T:
            keys, group_of = np.unique(
                group_of * (column.max() + 1) + column, return_inverse=True
            )
            earlier, nodes = np.divmod(keys, column.max() + 1)
            groups = np.c_[groups[earlier], nodes]
        self.groups = Tuples(groups, others.sizes)
        self.own = spans(read.sizes)[slot]
        # The Jacobian's other columns; as a slice if they are in one piece, to save copies.
        rest = np.delete(np.arange(sum(read.sizes)), self.own)
        is_whole = len(rest) and rest[-1] - rest[0] < len(rest)
        self.rest: Columns = slice(rest[0], rest[-1] + 1) if is_whole else rest
        self.rows = read.nodes[:, slot] - first
        self.group_of = group_of
        self.by_group = _summing(group_of, len(groups))
        self.by_row = _summing(self.rows, count)


class _Meetings:
    """The pairs of residuals of two terms that read one eliminated row, by pair of groups.

    Each pair of groups is one matrix product. Those of about one length go in a batch.
    """

    def __init__(self, a: Coupling, b: Coupling) -> None:
        # Join the terms on the eliminated row: residual `firsts[k]` meets `seconds[k]`.
        order = np.argsort(b.rows, kind="stable")
        starts, ends = (b.rows[order].searchsorted(a.rows, side) for side in _SIDES)
        firsts = np.repeat(np.arange(len(a.rows)), ends - starts)
        seconds = order[ranges(starts, ends - starts)]
        # Sort the meetings by their pair of groups, which is one block of the complement.
        # A term with itself needs only the lower triangle; the other blocks are mirrored.
        down, across = a.group_of[firsts], b.group_of[seconds]
        wanted = np.flatnonzero(down >= across) if a is b else np.arange(len(down))
        keys = (down * len(b.groups.nodes) + across)[wanted]
        pairs = wanted[np.argsort(keys)]
        keys, counts = np.unique(keys, return_counts=True)
        down, across = np.divmod(keys, len(b.groups.nodes))
        self._count, self._mirrored = (
            len(keys),
            np.flatnonzero((down != across) | (a is not b)),
        )
        lower = a.groups.at(down), b.groups.at(across)
        self.pairs = [lower, (lower[1].at(self._mirrored), lower[0].at(self._mirrored))]

        # Each count is rounded up to three significant bits, so that there are few lengths
        # and under a quarter is padding. Padding reads meeting 0, and `blocks` zeroes it.
        self._batches = []
        grains = 2 ** np.maximum(np.log2(counts).astype(int) - 2, 0)
        lengths, starts = -(-counts // grains) * grains, starts_of(counts)
        for length in np.unique(lengths):
            members, steps = np.flatnonzero(lengths == length), np.arange(length)
            for batch in np.array_split(
                members, min(len(members), len(members) * length // _BATCH + 1)
            ):
                is_real = steps < counts[batch, None]
                chosen = pairs[np.where(is_real, starts[batch, None] + steps, 0)]
                self._batches.append(
                    (batch, firsts[chosen], seconds[chosen], np.nonzero(~is_real))
                )

    def blocks(self, a: Floats, b: Floats) -> list[Floats]:
        """Σ aᵀ b for the `pairs`, from a matrix for each residual."""
        sums = np.empty((self._count, a.shape[2], b.shape[2]))
        for batch, firsts, seconds, padding in self._batches:
            left, right = a.take(firsts, 0), b.take(seconds, 0)
            left[padding] = 0
            sums[batch] = left.reshape(len(batch), -1, a.shape[2]).mT @ right.reshape(
                len(batch), -1, b.shape[2]
            )
        return [sums, sums[self._mirrored].mT]


class Eliminated(NamedTuple):
    """V is the eliminated rows' Hessians, T V Tᵀ = diag(p), and W their links to others."""

    diagonal: Floats
    turns: Floats
    gains: Floats
    """1 / p, or 0 for a fixed row."""
    links: list[Floats]
    """T Wᵀ for each residual of each term."""


class Elimination:
    def __init__(
        self, couplings: Sequence[Coupling], free: Any, starts: Integers, unknowns: slice
    ) -> None:
        self._couplings, self._free, self.unknowns = couplings, free, unknowns
        self._linked = [x for x in couplings if x.groups.sizes]
        self._others = [x.groups.unknowns(starts) for x in self._linked]
        self._sums = [_summing(x.ravel(), starts[-1]) for x in self._others]
        numbered = itertools.combinations_with_replacement(enumerate(self._linked), 2)
        self._meetings = {(i, j): _Meetings(a, b) for (i, a), (j, b) in numbered}
        self.pairs = [pair for x in self._meetings.values() for pair in x.pairs]

    def eliminated(
        self, blocks: Sequence[Blocks], raised: Callable[[Floats], Floats]
    ) -> Eliminated:
        """`raised` gives what the damping adds to a diagonal."""
        terms = [
            (x, part(x.own, slice(None)))
            for x, part in zip(self._couplings, blocks, strict=True)
        ]
        own = np.sum([x.by_row(rows[..., x.own]) for x, rows in terms], 0)
        own[~self._free] = 0
        diagonal = own.diagonal(0, 1, 2)
        turns, pivots = diagonalized(
            own + raised(diagonal)[..., None] * np.eye(own.shape[1])
        )
        if not (np.isfinite(pivots).all() and pivots.all()):
            raise np.linalg.LinAlgError("a block is singular")
        links = [
            turns.take(x.rows, 0) @ rows[..., x.rest] for x, rows in terms if x.groups.sizes
        ]
        return Eliminated(
            diagonal.ravel(), turns, (self._free[:, None] / pivots)[..., None], links
        )

    def complement(self, found: Eliminated) -> list[Floats]:
        """The blocks of W V⁻¹ Wᵀ, for the `pairs`."""
        terms = zip(self._linked, found.links, strict=True)
        scaled = [links * found.gains.take(x.rows, 0) for x, links in terms]
        sums = (x.blocks(scaled[i], found.links[j]) for (i, j), x in self._meetings.items())
        return list(itertools.chain.from_iterable(sums))

    def solved(
        self, found: Eliminated, solve_rest: Callable[[Floats], Floats], rhs: Floats
    ) -> Floats:
        """For `(n, k)` right-hand sides."""
        own = found.turns @ rhs[self.unknowns].reshape(*found.turns.shape[:2], rhs.shape[1])
        terms = list(zip(self._linked, found.links, self._others, self._sums, strict=True))
        for term, links, _, summed in terms:
            pulls = term.by_group(links.mT @ (own * found.gains).take(term.rows, 0))
            rhs = rhs - summed(pulls.reshape(-1, rhs.shape[1]))
        x = solve_rest(rhs)
        for term, links, others, _ in terms:
            own = own - term.by_row(links @ x[others].take(term.group_of, 0))
        x[self.unknowns] = (found.turns.mT @ (own * found.gains)).reshape(-1, rhs.shape[1])
        return x
