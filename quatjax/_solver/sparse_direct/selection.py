"""Which residuals go into the factorised matrix.

False loop closures join rows at random, and would make the factor dense. Those of weight
0 are left out. While graduation still gives many a small weight, the lightest keep only
their diagonal blocks, and the factor is a preconditioner.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quatjax._solver.sparse.problem import spans
from quatjax._solver.sparse_direct.equations import Equations, Factor
from quatjax._solver.sparse_direct.linearize import Linearization, Linearizer
from quatjax._solver.sparse_direct.schur import Blocks

_CHEAP_WORK = 1e8  # some hundredths of a second
_FEW_DOUBTFUL = 128  # only a first count: `Selector` doubles or halves it by the work


class Selection:
    """The equations for `frozen` weights, whole for those that are at least `least`."""

    def __init__(
        self,
        linearizer: Linearizer,
        frozen: Sequence[Any],
        least: float = 0,
        eliminates: bool = True,
    ) -> None:
        self._parts: list[tuple[int, Any, slice | None]] = []
        reads, self.is_exact = [], True
        for number, (read, weights) in enumerate(
            zip(linearizer.reads, frozen, strict=True)
        ):
            rows = (
                slice(None)
                if weights is None
                else np.flatnonzero((weights > 0) & (weights >= least))
            )
            self._parts.append((number, rows, None))
            reads.append(read.at(rows))
            if (
                weights is not None
                and (is_light := (weights > 0) & (weights < least)).any()
            ):
                self.is_exact, rows = False, np.flatnonzero(is_light)
                for slot, columns in enumerate(spans(read.sizes)):
                    self._parts.append((number, rows, columns))
                    reads.append(read.at(rows, [slot]))
        self.equations = Equations(linearizer.layout, reads, eliminates)

    def blocks(self, here: Linearization) -> list[Blocks]:
        return [here.blocks(*part) for part in self._parts]

    def factorised(self, here: Linearization, damping: float, least: Any = None) -> Factor:
        return self.equations.factorised(self.blocks(here), damping, least)


class Selector:
    """Makes selections that are cheap to factorise, from one stage to the next."""

    def __init__(self, linearizer: Linearizer) -> None:
        self._linearizer, self._count = linearizer, _FEW_DOUBTFUL

    def selection(self, frozen: Sequence[Any]) -> Selection:
        partial = [x[(x > 0) & (x < 1)] for x in frozen if x is not None]
        ranked = np.sort(np.concatenate([[], *partial]))[::-1]
        budget = None
        while True:
            least = np.nextafter(ranked[self._count], 1) if self._count < len(ranked) else 0
            found = Selection(self._linearizer, frozen, least)
            work = found.equations.pattern.work
            if found.equations.elimination:  # its points leave no choice of pattern
                return found if found.is_exact else Selection(self._linearizer, frozen)
            if budget is None and work > _CHEAP_WORK and len(ranked):
                budget = 2 * Selection(self._linearizer, frozen, 1).equations.pattern.work
            if not len(ranked) or not self._count or work <= max(_CHEAP_WORK, budget or 0):
                if not found.is_exact and 4 * work < max(_CHEAP_WORK, budget or 0):
                    self._count = 2 * self._count + 1
                return found
            self._count = min(self._count, len(ranked)) // 2
