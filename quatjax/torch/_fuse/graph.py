"""A function of one element, as steps on numbered *cells*.

A cell is one number of one element. Each step reads arrays of cells and fills new ones, so
views, indexing, stacking and writes in place are no steps: they only rearrange such arrays.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from quatjax._backends.recorder.structures import Element
from quatjax._compiler.ir import Tape

Cells: TypeAlias = NDArray[np.intp]
Nodes: TypeAlias = NDArray[Any]
"""An array of the compiler's nodes. Integers and booleans are held as numbers."""

_MOST_UNREAD = 64  # numbers of an input; beyond that, picking the others first is quicker


class Operation(Protocol):
    """It is a named tuple, so that steps can be compared."""

    def ranks(self, count: int, /) -> Sequence[int]:
        """How many last axes of each operand make one element. The others broadcast."""

    def on_nodes(self, tape: Tape, operands: Sequence[Nodes], /) -> Iterable[Any]:
        """A node for each cell of each result, in order."""

    def on_tensors(self, rank: int, operands: Sequence[Any], /) -> Sequence[Tensor]:
        """The results, for operands that have `rank` batch axes before their own."""


class Block(NamedTuple):
    """Cells that are filled together: by an input, a constant, or a result of a step."""

    start: int
    element: Element

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.element.real_shape))

    @property
    def cells(self) -> Cells:
        span = self.span
        return np.arange(span.start, span.stop).reshape(self.element.real_shape)


class Operand(NamedTuple):
    """An array of cells, in a form that can be compared."""

    data: bytes
    shape: tuple[int, ...]
    is_number: bool
    """Whether it was a Python number."""

    @classmethod
    def of(cls, cells: Cells, is_number: bool = False) -> "Operand":
        return cls(cells.tobytes(), cells.shape, is_number)

    @property
    def cells(self) -> Cells:
        return np.frombuffer(self.data, np.intp).reshape(self.shape)


class Step(NamedTuple):
    operation: Operation
    operands: tuple[Operand, ...]
    results: tuple[Block, ...]

    @property
    def gives_integers(self) -> bool:
        return self.results[0].element.kind == "i"


class Graph:
    """It holds no constant's value, so graphs that differ only in those are equal."""

    def __init__(
        self,
        inputs: Sequence[Block],
        constants: Sequence[Block],
        steps: Sequence[Step],
        outputs: Sequence[tuple[Operand, str]],
    ) -> None:
        """Each output comes with its kind of number."""
        self._parts = tuple(inputs), tuple(constants), tuple(steps), tuple(outputs)
        self.inputs, self.constants, self._all_steps, self.outputs = self._parts
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._parts == other._parts

    @functools.cached_property
    def blocks(self) -> list[Block]:
        results = (x for step in self._all_steps for x in step.results)
        blocks = *self.inputs, *self.constants, *results
        return sorted(blocks, key=lambda x: (x.start, x.span.stop))

    @property
    def cell_count(self) -> int:
        return int(self.blocks[-1].span.stop)

    @functools.cached_property
    def steps(self) -> list[Step]:
        """Those that the outputs need, in order."""
        is_needed, steps = np.zeros(self.cell_count, bool), []
        for operand, _ in self.outputs:
            is_needed[operand.cells] = True
        for step in reversed(self._all_steps):
            if any(is_needed[x.span].any() for x in step.results):
                steps.append(step)
                for operand in step.operands:
                    is_needed[operand.cells] = True
        return steps[::-1]

    @property
    def operands(self) -> list[Operand]:
        """All that those steps read, and the outputs."""
        read = (x for step in self.steps for x in step.operands)
        return [*read, *(x for x, _ in self.outputs)]


Selection: TypeAlias = tuple[int, ...] | None
"""The places in a flattened tensor that are read; None for the whole."""


@functools.lru_cache(512)
def narrowed(graph: Graph, first: int) -> tuple[Graph, list[Selection]]:
    """From its `first` input on, without what it does not read, such as most of a table."""
    is_read, renumbered = np.zeros(graph.cell_count, bool), np.arange(graph.cell_count)
    for operand in graph.operands:
        is_read[operand.cells] = True
    inputs, selections, end = (
        list(graph.inputs[:first]),
        list[Selection](),
        graph.cell_count,
    )
    for block in graph.inputs[first:]:
        places = np.flatnonzero(is_read[block.span])
        if places.size and block.cells.size - places.size <= _MOST_UNREAD:
            inputs.append(block)
            selections.append(None)
            continue
        selections.append(tuple(places.tolist()))
        if places.size:
            inputs.append(Block(end, block.element._replace(shape=places.shape)))
            renumbered[block.start + places], end = inputs[-1].cells, end + places.size

    def moved(x: Operand) -> Operand:
        return x._replace(data=renumbered[x.cells].tobytes())

    steps = [x._replace(operands=tuple(map(moved, x.operands))) for x in graph.steps]
    outputs = [(moved(x), kind) for x, kind in graph.outputs]
    return Graph(inputs, graph.constants, steps, outputs), selections
