"""Rows at fixed indices, with derivatives that repeat from run to run.

The backward pass of `index_select` is `index_add`. On a GPU, and in Inductor's threads,
that adds in whatever order the threads arrive. Here it is a selection and ordinary sums.
"""

import functools
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch import private
from quatjax._backends.torch.constants import constant_on

Indices = tuple[int, ...]


class _Inverse(NamedTuple):
    """The rows of the source, in groups whose members are selected equally often."""

    copies: Indices
    """The places of the selected rows, group by group and row by row."""
    groups: list[tuple[int, int]]
    """How many rows each has, and how many copies of each."""
    places: Indices
    """Of each row among the joined groups."""


@functools.lru_cache(1024)
def _inverse(indices: Indices, size: int) -> _Inverse:
    counts = np.bincount(np.array(indices, int), minlength=size)
    places = np.argsort(np.argsort(counts, kind="stable"))
    copies = np.argsort(places[list(indices)], kind="stable")
    each, rows = np.unique(counts, return_counts=True)
    groups = list(zip(rows.tolist(), each.tolist(), strict=True))
    return _Inverse(tuple(copies.tolist()), groups, tuple(places.tolist()))


def _summed_into_rows(x: Tensor, indices: Indices, axis: int, size: int) -> Tensor:
    """The transpose of `rows_at`."""
    copies, groups, places = _inverse(indices, size)
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    parts = rows_at(x, copies, axis).split([rows * each for rows, each in groups], axis)
    sums = [
        part.reshape(*before, *group, *after).sum(axis + 1) if group[1] != 1 else part
        for part, group in zip(parts, groups, strict=True)
    ]
    return sums[0] if len(sums) == 1 else rows_at(torch.cat(sums, axis), places, axis)


def _selected(x: Tensor, indices: Indices, axis: int) -> Tensor:
    return x.index_select(axis, constant_on(indices, torch.int64, x.device))


class _Selection:
    """One object, for `torch.func` would look at each index in a tuple."""

    def __init__(self, indices: Indices, axis: int, size: int) -> None:
        self.indices, self.axis, self.size = indices, axis, size


class _Select(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(at: _Selection, x: Tensor) -> Tensor:
        return _selected(x, at.indices, at.axis)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[_Selection, Tensor], output: Tensor) -> None:
        ctx.at = inputs[0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        return None, _summed_into_rows(cotangent, ctx.at.indices, ctx.at.axis, ctx.at.size)

    @staticmethod
    def jvp(ctx: Any, _: None, change: Tensor) -> Tensor:
        with private.forward_mode_enabled(True):  # or an outer `jvp` would get 0
            return rows_at(change, ctx.at.indices, ctx.at.axis)


def rows_at(x: Tensor, indices: Indices, axis: int = 0) -> Tensor:
    adds_in_order = x.is_cpu and not private.is_intercepted()
    if adds_in_order or not (indices and private.may_need_a_backward_pass(x)):
        return _selected(x, indices, axis)
    at = _Selection(indices, axis % x.ndim, int(x.shape[axis]))
    if private.is_under_torch_func():
        return cast(Tensor, _Select.apply(at, x))  # type: ignore[no-untyped-call]
    return cast(Tensor, private.apply_at_this_level(_Select, at, [x]))  # which is quicker
