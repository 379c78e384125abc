"""Operations along the last axis: sums, extremes, products, sorting and picking."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._compiler.ir import Node, Tape
from quatjax._compiler.operations import Op
from quatjax._compiler.tracing import by_pairs
from quatjax.torch._fuse.elementary import carrying, equal, is_nan, sqrt
from quatjax.torch._fuse.graph import Nodes
from quatjax.torch._fuse.pointwise import aligned

Row = Sequence[Node]


def _reduced(operation: Op, terms: Iterable[Node]) -> Node:
    return by_pairs(lambda a, b: a.to(operation, b), terms)


_sum = functools.partial(_reduced, Op.ADD)


def _dot(a: Row, b: Row) -> Node:
    return _sum(map(operator.mul, a, b))


def _norm(row: Row) -> Node:
    """At zero its derivative is zero."""
    square = _dot(row, row)
    return equal(square, 0).select(0, sqrt(equal(square, 0).select(1, square)))


def _extreme(operation: Op, row: Row) -> Node:
    """Ties share the derivative evenly."""
    top = _reduced(operation, row)
    if len(row) <= 2:
        return top
    count = _sum(equal(x, top).select(1, 0) for x in row)
    return carrying(top, _sum(equal(x, top).select(x, 0) for x in row) / count)


def _first_extreme(operation: Op, row: Row) -> Node:
    top = _reduced(operation, row)
    index = top.tape.constant(len(row) - 1)
    for k in reversed(range(len(row) - 1)):
        index = (equal(row[k], top) | is_nan(row[k])).select(k, index)
    return index


def _argsort(row: Row) -> list[Node]:
    """Stable, and with NaN last."""
    places = [row[0].tape.constant(0)] * len(row)
    for i, k in itertools.combinations(range(len(row)), 2):
        is_swapped = (row[k] < row[i]) | (is_nan(row[i]) & equal(row[k], row[k]))
        places[i] += is_swapped.select(1, 0)
        places[k] += is_swapped.select(0, 1)
    return [
        _sum(equal(place, wanted).select(k, 0) for k, place in enumerate(places))
        for wanted in range(len(row))
    ]


def _pick(row: Row, indices: Row) -> list[Node]:
    """NaN for an index that is out of range."""

    def at(index: Node) -> Node:
        found = index.tape.constant(math.nan)
        for k, x in enumerate(row):
            found = equal(index, k).select(x, found)
        return found

    return list(map(at, indices))


def _picked(x: Tensor, indices: Tensor) -> Tensor:
    inside = indices.clamp(0, x.shape[-1] - 1)
    batch = torch.broadcast_shapes(x.shape[:-1], inside.shape[:-1])
    found = x.expand(*batch, -1).gather(-1, inside.expand(*batch, -1))
    return found.where(inside == indices, math.nan) if x.is_floating_point() else found


def _products(x: Tensor) -> list[Tensor]:
    """The backward passes of `prod` and `cumprod` wait for a device, to look for zeros."""
    return list(itertools.accumulate(x.unbind(-1), operator.mul))


class _Forms(NamedTuple):
    on_nodes: Callable[..., Any]
    on_tensors: Callable[..., Tensor]


FORMS = {
    "sum": _Forms(_sum, lambda x: x.sum(-1)),
    "prod": _Forms(functools.partial(_reduced, Op.MUL), lambda x: _products(x)[-1]),
    "norm": _Forms(_norm, lambda x: torch.linalg.vector_norm(x, dim=-1)),
    # No matrix product, which autocast and TF32 would round.
    "dot": _Forms(_dot, lambda a, b: (a * b).sum(-1)),
    "amax": _Forms(functools.partial(_extreme, Op.MAXIMUM), lambda x: x.amax(-1)),
    "amin": _Forms(functools.partial(_extreme, Op.MINIMUM), lambda x: x.amin(-1)),
    "argmax": _Forms(functools.partial(_first_extreme, Op.MAXIMUM), lambda x: x.argmax(-1)),
    "argmin": _Forms(functools.partial(_first_extreme, Op.MINIMUM), lambda x: x.argmin(-1)),
    "cumsum": _Forms(lambda x: list(itertools.accumulate(x)), lambda x: x.cumsum(-1)),
    "cumprod": _Forms(
        lambda x: list(itertools.accumulate(x, operator.mul)),
        lambda x: torch.stack(_products(x), -1),
    ),
    "argsort": _Forms(_argsort, lambda x: x.argsort(dim=-1, stable=True)),
    "pick": _Forms(_pick, _picked),
}


class AlongRows(NamedTuple):
    """From a row of each operand to a number or a row. The other axes broadcast."""

    name: str

    def ranks(self, count: int) -> Sequence[int]:
        return [1] * count

    def on_nodes(self, _tape: Tape, operands: Sequence[Nodes]) -> Iterable[Node]:
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in operands))
        tables = [
            np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]).tolist()
            for x in operands
        ]
        for found in map(FORMS[self.name].on_nodes, *tables):
            yield from found if isinstance(found, list) else [found]

    def on_tensors(self, rank: int, operands: Sequence[Tensor]) -> Sequence[Tensor]:
        return [FORMS[self.name].on_tensors(*aligned(rank, operands))]
