"""Finds the rows of a graph's result that share a formula, for a loop to run over.

The graph's first inputs are *unknown*, and all else that it reads is *known*. Two rows are
alike if the same steps make them from the same unknown cells and from any known ones. A
*column* holds the cell that plays one part in each such row.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quatjax._backends.recorder.structures import Element
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Shape
from quatjax.torch._fuse.graph import Block, Cells, Graph, Operand, Step
from quatjax.torch._fuse.rows import AlongRows

MOST_CELLS = 2**24
"""That a graph's steps may read in all. It takes some seconds to sort so many."""
_MOST_STEPS = 4_000  # for one row of each formula
_MOST_TERMS = 100  # of a sum in a row, each of which is written out
_LONG = 16  # terms: a sum of more known ones is taken beforehand, and not in each row


class Gather(NamedTuple):
    """Known numbers for each row, or for all rows at once."""

    source: int
    """Among the known inputs, then what is `prepared`, and last the graph's constants."""
    places: Cells
    """`(rows or 1, count)`, in the flattened source."""


class Rows(NamedTuple):
    graph: Graph
    """Of one row: from all unknown numbers, and from each gather's, to a flat result."""
    rounds: int
    gathers: list[Gather]
    constants: list[int]
    """The places of this graph's constants among those of the whole."""


class Rolled(NamedTuple):
    prepared: Graph | None
    """From the known inputs, to long sums over them and to integers."""
    rows: list[Rows]


class _Table(NamedTuple):
    """A step over a flat batch: each operand's and result's cells, for each element."""

    step: Step
    operands: list[Cells]
    results: list[Cells]


def _shapes(step: Step) -> tuple[Shape, list[Shape]]:
    """Its batch, and one element of each operand."""
    pairs = zip(step.operands, step.operation.ranks(len(step.operands)), strict=True)
    cuts = [(x.shape, len(x.shape) - rank) for x, rank in pairs]
    batch = np.broadcast_shapes(*(shape[:cut] for shape, cut in cuts))
    return batch, [shape[cut:] for shape, cut in cuts]


def _table(step: Step) -> _Table:
    batch, elements = _shapes(step)

    def flat(x: Cells, element: Shape) -> Cells:
        return np.broadcast_to(x, batch + element).reshape(math.prod(batch), *element)

    operands = [flat(x.cells, own) for x, own in zip(step.operands, elements, strict=True)]
    results = [flat(x.cells, x.element.real_shape[len(batch) :]) for x in step.results]
    return _Table(step, operands, results)


def _cells_read(step: Step) -> int:
    """By all its elements together."""
    batch, elements = _shapes(step)
    return math.prod(batch) * sum(map(math.prod, elements))


def _width(step: Step) -> int:
    """Of one element of its first operand."""
    return math.prod(_shapes(step)[1][0])


def _side_by_side(parts: Iterable[Cells]) -> Cells:
    return np.concatenate([x.reshape(len(x), math.prod(x.shape[1:])) for x in parts], 1)


def _classes(rows: Cells) -> Cells:
    """A number from 0 up for each row, which equal rows share."""
    if len(varied := rows[:, (rows != rows[:1]).any(0)].T):
        return np.unique(varied.T, axis=0, return_inverse=True)[1].ravel()
    return np.zeros(len(rows), np.intp)


def _column(cells: Cells) -> bytes:
    """It has one cell if that is the same in all rows."""
    return (cells[:1] if (cells == cells[0]).all() else cells).tobytes()


def _cells(column: bytes) -> Cells:
    return np.frombuffer(column, np.intp)


class _Analysis:
    """How each cell of a graph is made."""

    def __init__(self, graph: Graph, unknown_count: int, most_prepared: int) -> None:
        self.tables, self.prepared = list[_Table](), list[Block]()
        self.unknown = range(1, graph.inputs[unknown_count - 1].span.stop)
        self.formulas = np.zeros(graph.cell_count, np.intp)
        """For each cell a number, which those that are made alike share."""
        self.makers = np.full(graph.cell_count, -1)
        """For each cell, the index of its table."""
        self.origins = np.zeros((graph.cell_count, 2), np.intp)
        """For each known cell that no table makes, its source and its place in that."""
        self.kinds = np.full(graph.cell_count, "f")
        self.formulas[self.unknown] = self.unknown
        self._fresh = self.unknown.stop
        self._sort_steps(graph, most_prepared)
        sources = [[x] for x in (*graph.inputs[unknown_count:], *self.prepared)]
        self.constant_source = len(sources)
        for k, blocks in enumerate([*sources, list(graph.constants)]):
            self._note_known(k, blocks)
        for k, table in enumerate(self.tables):
            self._note_made(k, table)

    def _sort_steps(self, graph: Graph, most_prepared: int) -> None:
        """Into tables, and what is prepared: integers too, which a loop could round."""
        is_moving = self.formulas > 0
        for step in graph.steps:
            moves, width = (
                any(is_moving[x.cells].any() for x in step.operands),
                _width(step),
            )
            is_long = width > _LONG and _cells_read(step) <= most_prepared
            if not moves and (is_long or step.gives_integers):
                self.prepared += step.results
                continue
            if moves and width > _MOST_TERMS and isinstance(step.operation, AlongRows):
                raise UnfusableError(
                    f"it combines {width:,} numbers that depend on the unknowns, as a wide "
                    f"layer or a mean of the rows does; the most is {_MOST_TERMS}"
                )
            for block in step.results:
                is_moving[block.span] = moves
            self.tables.append(_table(step))

    def _note_known(self, source: int, blocks: Iterable[Block]) -> None:
        start = 0
        for block in blocks:
            span, size = block.span, block.cells.size
            self.formulas[span], self.kinds[span] = self._fresh, block.element.kind
            self.origins[span, 0], self.origins[span, 1] = source, start + np.arange(size)
            self._fresh, start = self._fresh + 1, start + size

    def _note_made(self, index: int, table: _Table) -> None:
        classes = _classes(self.formulas[_side_by_side(table.operands)])
        made = _side_by_side(table.results)
        count = made.shape[1]
        self.formulas[made] = self._fresh + classes[:, None] * count + np.arange(count)
        self.makers[made] = index
        self._fresh += made.size


class _Builder:
    """The graph of one row, for some columns of the result."""

    def __init__(self, whole: _Analysis, outputs: list[bytes]) -> None:
        self._whole, self._count = whole, whole.unknown.stop
        self._new = {_column(np.array([k], np.intp)): k for k in whole.unknown}
        visits, known = self._needed(outputs)
        self.inputs = [Block(1, Element((len(whole.unknown),)))]
        self.gathers: list[Gather] = []
        self.constants, self.places = list[Block](), list[int]()
        self._add_known(known)
        steps = [
            self._step(table, _cells(elements))
            for table, own in zip(whole.tables, visits, strict=True)
            for elements in own
        ]
        result = Operand.of(np.array([self._new[x] for x in outputs], np.intp))
        self.graph = Graph(self.inputs, self.constants, steps, [(result, "f")])

    def _needed(self, outputs: list[bytes]) -> tuple[list[dict[bytes, None]], list[bytes]]:
        """For each table, the columns of its elements; and the columns of known cells."""
        whole, seen, pending, known, count = self._whole, set(self._new), [*outputs], [], 0
        visits: list[dict[bytes, None]] = [{} for _ in whole.tables]
        while pending:
            if (column := pending.pop()) in seen:
                continue
            seen.add(column)
            if (k := whole.makers[(cells := _cells(column))[0]]) < 0:
                known.append(column)
                continue
            step, operands, results = whole.tables[k]
            owner = sum(x.start <= cells[0] for x in step.results) - 1
            elements = (cells - step.results[owner].start) // results[owner][0].size
            if (key := _column(elements)) not in visits[k]:
                visits[k][key], count = None, count + 1
                pending += map(_column, _side_by_side(x[elements] for x in operands).T)
            if count > _MOST_STEPS:
                raise UnfusableError(f"a row of it takes over {_MOST_STEPS:,} steps")
        return visits, known

    def _block(self, element: Element, columns: Iterable[bytes]) -> Block:
        block = Block(self._count, element)
        self._new.update(zip(columns, range(block.start, block.span.stop), strict=True))
        self._count = block.span.stop
        return block

    def _add_known(self, columns: list[bytes]) -> None:
        whole, alike = self._whole, dict[tuple[int, int, str], list[bytes]]()
        for column in sorted(columns, key=lambda x: _cells(x)[0]):
            first = _cells(column)[0]
            (source, place), kind = whole.origins[first].tolist(), str(whole.kinds[first])
            if source == whole.constant_source and len(_cells(column)) == 1:
                self.constants.append(self._block(Element((), kind), [column]))
                self.places.append(place)
            else:
                alike.setdefault((source, len(column), kind), []).append(column)
        for (source, _, kind), own in alike.items():
            self.inputs.append(self._block(Element((len(own),), kind), own))
            cells = np.stack(list(map(_cells, own)), 1)
            self.gathers.append(Gather(source, whole.origins[cells, 1]))

    def _step(self, table: _Table, elements: Cells) -> Step:
        def columns(cells: Cells) -> list[bytes]:
            return list(map(_column, _side_by_side([cells[elements]]).T))

        operands, results = [], []
        for old, cells in zip(table.step.operands, table.operands, strict=True):
            new = np.array([self._new[x] for x in columns(cells)], np.intp)
            operands.append(Operand.of(new.reshape(cells.shape[1:]), old.is_number))
        for (_, (_, kind)), cells in zip(table.step.results, table.results, strict=True):
            shape = cells.shape[1 : cells.ndim - (kind == "c")]
            results.append(self._block(Element(shape, kind), columns(cells)))
        return Step(table.step.operation, tuple(operands), tuple(results))


def rolled(graph: Graph, unknown_count: int, data_count: int) -> Rolled:
    """Of a graph with one `(rows, width)` result. The order of the rows is lost.

    The data follow the unknowns as inputs, and all problems share the inputs after those.
    Formulas with as many rows as each other go side by side, and share their common steps.
    """
    if sum(map(_cells_read, graph.steps)) > MOST_CELLS:
        raise UnfusableError(f"its operators read over {MOST_CELLS:,} numbers")
    result, last = graph.outputs[0][0].cells, graph.inputs[unknown_count + data_count - 1]
    # What is prepared takes memory for each number that it reads, in each problem.
    most_prepared = _LONG * (last.span.stop + result.size)
    whole = _Analysis(graph, unknown_count, most_prepared)
    classes, by_count = _classes(whole.formulas[result]), dict[int, list[bytes]]()
    ends = np.cumsum(np.bincount(classes))[:-1]
    for own in np.split(result[np.argsort(classes, kind="stable")], ends):
        by_count.setdefault(len(own), []).extend(map(_column, own.T))
    builders = {count: _Builder(whole, columns) for count, columns in by_count.items()}
    rows = [Rows(x.graph, count, x.gathers, x.places) for count, x in builders.items()]
    if not whole.prepared:
        return Rolled(None, rows)
    outputs = [(Operand.of(x.cells), "f") for x in whole.prepared]
    prepared = Graph(graph.inputs[unknown_count:], graph.constants, graph.steps, outputs)
    if max(map(_cells_read, prepared.steps)) > most_prepared:
        raise UnfusableError("it multiplies large matrices, as a network does")
    return Rolled(prepared, rows)
