"""The normal equations on the host: which unknowns they join, and their factorisation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from quatjax._api.host import Floats
from quatjax._solver.sparse.problem import spans
from quatjax._solver.sparse_direct.pattern import Pattern, Tuples
from quatjax._solver.sparse_direct.schur import Blocks, Coupling, Elimination

_ALL = slice(None)
_LARGEST_ELIMINATED = 16  # unknowns in a row; NumPy inverts its block a column at a time
_MOST_PAIRS = 200  # for each residual; beyond that, elimination fills more than it saves


class Layout:
    """Numbers the nodes and unknowns of variables with these masks and sizes of step."""

    def __init__(self, variables: Mapping[str, tuple[Any, int]]) -> None:
        counts = [len(fixed) for fixed, _ in variables.values()]
        self.steps = {name: size for name, (_, size) in variables.items()}
        self.nodes = dict(zip(variables, spans(counts), strict=True))
        self.free = ~np.concatenate([fixed for fixed, _ in variables.values()])
        self.sizes = np.repeat(list(self.steps.values()), counts)
        self.starts = np.r_[0, np.cumsum(self.sizes)]

    def read(self, names: Sequence[str], rows: Sequence[Any]) -> Tuples:
        nodes = [
            np.asarray(x, int) + self.nodes[k].start
            for k, x in zip(names, rows, strict=True)
        ]
        return Tuples(np.stack(nodes, 1), tuple(self.steps[k] for k in names))


class Factor(NamedTuple):
    solve: Callable[[Floats], Floats]
    """For `(n,)` or `(n, k)` right-hand sides. The solution is 0 for fixed rows."""
    diagonal: Floats
    """Of the matrix before it was damped, and 0 for fixed rows."""


def _slots(read: Tuples, nodes: slice) -> list[int]:
    return np.flatnonzero(
        (nodes.start <= read.nodes[0]) & (read.nodes[0] < nodes.stop)
    ).tolist()


def _eliminable(layout: Layout, reads: Sequence[Tuples]) -> slice | None:
    """The nodes of a variable that has most of the unknowns, and none that are joined."""
    unknowns = layout.free * layout.sizes
    for name, nodes in layout.nodes.items():
        slots = [_slots(read, nodes) for read in reads]
        is_most = 2 * unknowns[nodes].sum() > unknowns.sum()
        if (
            is_most
            and layout.steps[name] <= _LARGEST_ELIMINATED
            and max(map(len, slots), default=0) == 1
        ):
            rows = np.concatenate(
                [x.nodes[:, k].ravel() for x, k in zip(reads, slots, strict=True)]
            )
            if (np.bincount(rows) ** 2).sum() <= _MOST_PAIRS * len(rows):
                return nodes
    return None


class Equations:
    """The pattern of a sum of Hessians, each over a tuple in one of the `reads`."""

    def __init__(
        self, layout: Layout, reads: Sequence[Tuples], eliminates: bool = True
    ) -> None:
        self._size, self._used = layout.starts[-1], [len(x.nodes) > 0 for x in reads]
        reads = [x for x in reads if len(x.nodes)]
        nodes = _eliminable(layout, reads) if eliminates else None
        free = layout.free.copy()
        self._couplings: list[Coupling | None] = [None] * len(reads)
        self.elimination = None
        if nodes:
            for k, read in enumerate(reads):
                for slot in _slots(read, nodes):
                    self._couplings[k] = Coupling(
                        read, slot, nodes.start, nodes.stop - nodes.start
                    )
            unknowns = slice(layout.starts[nodes.start], layout.starts[nodes.stop])
            couplings = [x for x in self._couplings if x]
            self.elimination = Elimination(
                couplings, layout.free[nodes], layout.starts, unknowns
            )
            free[nodes] = False
        kept = [
            x.groups if x else read for x, read in zip(self._couplings, reads, strict=True)
        ]
        pairs = [(x, x) for x in kept] + (
            self.elimination.pairs if self.elimination else []
        )
        self.pattern = Pattern(layout.sizes, free, pairs)

    def entries(self, blocks: Sequence[Blocks]) -> Floats:
        """Of the `pattern`'s matrix, before any elimination."""
        terms = zip(self._couplings, self._of_used(blocks), strict=True)
        return self.pattern.summed(
            [
                x.by_group(part(x.rest, x.rest)) if x else part(_ALL, _ALL)
                for x, part in terms
            ]
        )

    def _of_used(self, blocks: Sequence[Blocks]) -> list[Blocks]:
        return [x for x, is_used in zip(blocks, self._used, strict=True) if is_used]

    def factorised(
        self, blocks: Sequence[Blocks], damping: float, least: Floats | None = None
    ) -> Factor:
        """With `damping` times the diagonal added to it, and at `least` so much.

        It may raise `LinAlgError`.
        """

        def raised(unknowns: Any, diagonal: Floats) -> Floats:
            added = damping * np.abs(diagonal)
            if least is not None:
                added = np.maximum(added, least[unknowns].reshape(added.shape))
            # An unknown that nothing measures has a zero row; it then stays where it is.
            return np.where((diagonal == 0) & (added == 0), 1, added)

        pattern, elimination, diagonal = (
            self.pattern,
            self.elimination,
            np.zeros(self._size),
        )
        entries = self.entries(blocks)
        diagonal[pattern.unknowns] = entries[pattern.diagonal]
        entries[pattern.diagonal] += raised(pattern.unknowns, entries[pattern.diagonal])
        if elimination:
            terms = zip(self._couplings, self._of_used(blocks), strict=True)
            found = elimination.eliminated(
                [part for x, part in terms if x],
                functools.partial(raised, elimination.unknowns),
            )
            diagonal[elimination.unknowns] = found.diagonal
            entries -= pattern.summed(elimination.complement(found), len(self._couplings))
        solve_in_order = pattern.solver(entries)

        def solve_rest(rhs: Floats) -> Floats:
            x = np.zeros_like(rhs)
            x[pattern.unknowns] = solve_in_order(rhs[pattern.unknowns])
            return x

        def solve(rhs: Floats) -> Floats:
            if not elimination:
                return solve_rest(rhs)
            return elimination.solved(found, solve_rest, rhs.reshape(len(rhs), -1)).reshape(
                rhs.shape
            )

        return Factor(solve, diagonal)
