"""Indices that depend on values, and writes that add."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import errors
from quatjax.torch._fuse.composites.registry import stands_for
from quatjax.torch._fuse.memory import aten


def places_in(x: Tensor) -> Tensor:
    """The place of each entry in the flattened tensor."""
    return torch.arange(x.numel()).view(x.shape)


def _indexed(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """`aten.index`, by a `gather` along the indexed axes."""
    given = {k: index for k, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise UnfusableError(errors.SHAPE_FROM_VALUES)
    axes, flat = list(given), torch.zeros((), dtype=torch.int64)
    for axis, index in given.items():
        size = x.shape[axis]
        is_inside = (index >= -size) & (index < size) & (flat >= 0)
        flat = (flat * size + index % size).where(is_inside, -1)
    rows = x.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    found = rows.gather(-1, flat.flatten().expand(*rows.shape[:-1], -1))
    found = found.reshape((*rows.shape[:-1], *flat.shape))
    start = axes[0] if axes[-1] - axes[0] < len(axes) else 0  # as in NumPy
    return found.movedim(list(range(-flat.ndim, 0)), list(range(start, start + flat.ndim)))


@stands_for("embedding")
def _embedding(weight: Tensor, index: Tensor, padding: int = -1, *_: Any) -> Tensor:
    rows: Tensor = aten.index(weight, [index])
    return rows if padding < 0 else rows.where((index != padding)[..., None], rows.detach())


def _put_by_mask(x: Tensor, axis: int, mask: Tensor, values: Tensor) -> Tensor:
    """`x[mask] = values`, where the values do not depend on how many are chosen."""
    behind = x.ndim - axis - mask.ndim
    if math.prod(values.shape[: max(values.ndim - behind, 0)]) != 1:
        raise UnfusableError(errors.SHAPE_FROM_VALUES)
    values = values.reshape(values.shape[max(values.ndim - behind, 0) :])
    return values.to(x.dtype).where(mask.reshape((*mask.shape, *[1] * behind)), x)


def put_at(x: Tensor, places: Tensor, values: Any) -> Tensor:
    """`x`, with each value put at a place. Of two for one place, the last stays."""
    values = torch.as_tensor(values, dtype=x.dtype).expand(places.shape).flatten()
    for place, value in zip(places.flatten(), values, strict=True):
        x = value.where(places_in(x) == place, x)
    return x


def _added_at(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    is_there = places.reshape(-1, 1) == places_in(x).flatten()
    parts = values.expand(places.shape).reshape(-1, 1).where(is_there, 0)
    return x + parts.sum(0).view(x.shape)


def _corner(source: Any, index: Tensor) -> Any:
    """The part that `scatter` reads."""
    return source[tuple(map(slice, index.shape))] if isinstance(source, Tensor) else source


@stands_for("index_add")
def _index_add(
    x: Tensor, dim: int, index: Tensor, source: Tensor, *, alpha: Any = 1
) -> Any:
    return _added_at(x, places_in(x).index_select(dim, index), source * alpha)


@stands_for("scatter_add")
def _scatter_add(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return _added_at(x, places_in(x).gather(dim, index), _corner(source, index))


@stands_for("index_put")
def _index_put(x: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Any:
    if not accumulate:
        return NotImplemented
    return _added_at(x, aten.index(places_in(x), indices), values)


@stands_for("masked_fill")
def _masked_fill(x: Tensor, mask: Tensor, value: Any) -> Any:
    return value.to(x.dtype).where(mask, x) if isinstance(value, Tensor) else NotImplemented


@stands_for("masked_select")
def _masked_select(x: Tensor, mask: Tensor) -> Tensor:
    x, mask = torch.broadcast_tensors(x, mask)
    return x[mask]


def with_traced_index(name: str, x: Tensor, *args: Any) -> Any:
    """An operator that would only rearrange cells, if its index were a constant."""
    match name, args:
        case "index", (indices,):
            return _indexed(x, indices)
        case "index_select", (dim, index):
            return _indexed(x, [*[None] * (dim % x.ndim), index.flatten()])
        case "take", (index,):
            return _indexed(x.flatten(), [index])
        case "scatter", (dim, index, source):
            return put_at(x, places_in(x).gather(dim, index), _corner(source, index))
        case "index_put", ([*before, last], values):
            if last.dtype == torch.bool and all(index is None for index in before):
                return _put_by_mask(x, len(before), last, values)
            return put_at(x, _indexed(places_in(x), args[0]), values)
    return NotImplemented
