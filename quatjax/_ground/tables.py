"""Kernels that are sums of products, run as one gather, one product and one sum.

Eager PyTorch pays for each operator, and such a kernel has dozens. Its table is read off
the kernel itself, so the formula still stands once. Unpacked vectors use it as written.
"""

import functools
import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from quatjax._backends import call_on, xp
from quatjax._ground.vector import Packed, Vector, each

Result = TypeVar("Result")
_ON_NUMBERS: Any = SimpleNamespace(PACKS=False)


class _Table(NamedTuple):
    """Output k is the sum of `weights[k][j]` times input `indices[k * terms + j]`."""

    indices: tuple[int, ...]
    weights: tuple[tuple[float, ...], ...]
    rows: int  # 0 if the result is a vector


def _table(responses: list[Any]) -> _Table:
    """From the kernel's result for each input at 1, as a vector or a matrix."""
    shape = np.shape(responses[0])
    dense = np.reshape(responses, (len(responses), -1)).T
    terms = np.count_nonzero(dense, axis=1).max()
    indices = np.argsort(dense == 0, axis=1, kind="stable")[:, :terms]
    weights = np.take_along_axis(dense, indices, 1).tolist()
    rows = shape[0] if len(shape) == 2 else 0
    return _Table(tuple(indices.ravel().tolist()), tuple(map(tuple, weights)), rows)


def _response(kernel: Callable[..., Any], *points: Any) -> Any:
    result = call_on(_ON_NUMBERS, lambda: kernel(*map(Vector, points)))
    return np.array(
        result.parts if isinstance(result, Vector) else [x.parts for x in result]
    )


def _looked_up(table: _Table, inputs: Any) -> Any:
    weights = xp.constant(table.weights, inputs, inputs.ndim - 1)
    terms = xp.rows_at(inputs, table.indices).reshape(*weights.shape[:2], *inputs.shape[1:])
    outputs: Any = (terms * weights).sum(1)
    if table.rows:
        return tuple(map(Packed.of, outputs.chunk(table.rows)))
    return Packed.of(outputs)


def _products(a: Vector, b: Vector) -> Any:
    pairs: Any = each(lambda x, y: x.unsqueeze(1) * y, a, b)
    rows, columns, *batch = pairs.data.shape
    return pairs.data.reshape(rows * columns, *batch)


def linear(kernel: Callable[[Vector], Result]) -> Callable[[Vector], Result]:
    @functools.cache
    def table(size: int) -> _Table:
        return _table([_response(kernel, x) for x in np.eye(size)])

    @functools.wraps(kernel)
    def tabulated(x: Any) -> Any:
        return _looked_up(table(len(x)), x.data) if xp.PACKS else kernel(x)

    return tabulated


def bilinear(
    kernel: Callable[[Vector, Vector], Result],
) -> Callable[[Vector, Vector], Result]:
    @functools.cache
    def table(*sizes: int) -> _Table:
        pairs = itertools.product(*map(np.eye, sizes))
        return _table([_response(kernel, *pair) for pair in pairs])

    @functools.wraps(kernel)
    def tabulated(a: Vector, b: Vector) -> Any:
        return (
            _looked_up(table(len(a), len(b)), _products(a, b)) if xp.PACKS else kernel(a, b)
        )

    return tabulated


def quadratic(kernel: Callable[[Vector], Result]) -> Callable[[Vector], Result]:
    @functools.cache
    def table(size: int) -> _Table:
        pairs = itertools.product(np.eye(size), repeat=2)
        return _table(
            [(_response(kernel, x + y) - _response(kernel, x - y)) / 4 for x, y in pairs]
        )

    @functools.wraps(kernel)
    def tabulated(x: Vector) -> Any:
        return _looked_up(table(len(x)), _products(x, x)) if xp.PACKS else kernel(x)

    return tabulated
