"""A graph on whole batches of tensors, for where no loop can run."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch.constants import constant_on
from quatjax._backends.torch.masking import masked
from quatjax._backends.torch.selection import rows_at
from quatjax.torch._fuse.graph import Block, Graph, Operand


class _Route(NamedTuple):
    """How an operand comes from the blocks that hold its cells."""

    parts: list[tuple[Block, slice | tuple[int, ...]]]
    order: slice | tuple[int, ...]
    """Of the joined parts."""


def _selection(places: Any) -> slice | tuple[int, ...]:
    start, stop = int(places[0]), int(places[-1]) + 1
    is_range = np.array_equal(places, np.arange(start, stop))
    return slice(start, stop) if is_range else tuple(places.tolist())


@functools.lru_cache(64)
def _routes(graph: Graph) -> dict[Operand, _Route]:
    starts = [x.start for x in graph.blocks]

    def route(operand: Operand) -> _Route:
        cells = operand.cells.ravel()
        if not cells.size:
            return _Route([], slice(0))
        owners = np.searchsorted(starts, cells, "right") - 1
        parts, order, count = [], np.empty_like(cells), 0
        for owner in dict.fromkeys(owners.tolist()):
            block, is_own = graph.blocks[owner], owners == owner
            parts.append((block, _selection(cells[is_own] - block.start)))
            order[is_own] = count + np.arange(is_own.sum())
            count += int(is_own.sum())
        return _Route(parts, _selection(order))

    return {x: route(x) for x in graph.operands}


def _selected(x: Tensor, selection: slice | tuple[int, ...]) -> Tensor:
    if isinstance(selection, tuple):
        return rows_at(x, selection, -1)
    return x if selection == slice(0, x.shape[-1]) else x[..., selection]


class _Run:
    """Each block is a tensor with `rank` batch axes, and one more for all its cells."""

    def __init__(
        self, graph: Graph, numbers: Sequence[float], like: Tensor, rank: int
    ) -> None:
        self.routes, self.rank, self.like = _routes(graph), rank, like
        self.dtypes = {"f": like.dtype, "c": like.dtype, "i": torch.int64, "b": torch.bool}
        self.blocks: dict[Block, Tensor] = {}
        rest, types = iter(numbers), {"f": float, "c": float, "i": int, "b": bool}
        self.numbers = {
            x: tuple(map(types[x.element.kind], itertools.islice(rest, x.cells.size)))
            for x in graph.constants
        }

    def as_kind(self, x: Tensor, kind: str) -> Tensor:
        return x if x.dtype == self.dtypes[kind] else x.to(self.dtypes[kind])

    def fill(self, block: Block, x: Tensor) -> None:
        x = self.as_kind(x, block.element.kind)
        self.blocks[block] = x.flatten(self.rank) if x.ndim > self.rank else x[..., None]

    def _block(self, block: Block) -> Tensor:
        if block not in self.blocks:
            dtype = self.dtypes[block.element.kind]
            values = constant_on(self.numbers[block], dtype, self.like.device)
            self.blocks[block] = values.view(*[1] * self.rank, -1)
        return self.blocks[block]

    def read(self, operand: Operand) -> Any:
        parts, order = self.routes[operand]
        if operand.is_number:
            return self.numbers[parts[0][0]][0]
        if not parts:
            return self.like.new_zeros(*[1] * self.rank, *operand.shape)
        found = [_selected(self._block(block), selection) for block, selection in parts]
        if len(found) > 1:
            batch = torch.broadcast_shapes(*(x.shape[:-1] for x in found))
            found = [torch.cat([x.expand(*batch, -1) for x in found], -1)]
        x = _selected(found[0], order)
        if len(operand.shape) == 1:
            return x
        return x.unflatten(-1, operand.shape) if operand.shape else x.squeeze(-1)


def evaluated(
    graph: Graph, numbers: Sequence[float], *tensors: Tensor
) -> tuple[Tensor, ...]:
    """The outputs, over the whole batch. The inputs are of one float type.

    It is masked as a whole, and runs on the active back end.
    """
    elements = [x.element.shape for x in graph.inputs]
    ranks = [x.ndim - len(own) for x, own in zip(tensors, elements, strict=True)]
    rank = max(1, *ranks)  # in forward mode a 0-d tensor can get a wider tangent
    padded = [x[(None,) * (rank - own)] for x, own in zip(tensors, ranks, strict=True)]
    batch = torch.broadcast_shapes(*(x.shape[:rank] for x in padded))

    def body(*inputs: Tensor) -> tuple[Tensor, ...]:
        run = _Run(graph, numbers, inputs[0], rank)
        for block, x in zip(graph.inputs, inputs, strict=True):
            run.fill(block, x)
        for operation, operands, results in graph.steps:
            found = operation.on_tensors(rank, list(map(run.read, operands)))
            for block, x in zip(results, found, strict=True):
                run.fill(block, x)
        return tuple(
            run.as_kind(run.read(x), kind).expand(*batch, *x.shape)
            for x, kind in graph.outputs
        )

    results = masked(body, padded, rank, has_poles=True)
    return tuple(
        (x if max(ranks) else x[0]).clone(memory_format=torch.contiguous_format)
        for x in results
    )
