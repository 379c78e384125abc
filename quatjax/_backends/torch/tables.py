"""Kernels that are sums of products, run as one gather, one product and one sum.

Eager PyTorch pays for each operator, and such a kernel has dozens. Its table is read off
the kernel itself, so the formula still stands once.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from quatjax._backends import call_on
from quatjax._backends.recorder import backend as recorder
from quatjax._backends.sparse_matrix import SparseMatrix
from quatjax._backends.vector import Vector


class _Table(NamedTuple):
    matrix: SparseMatrix
    rows: int  # of the result; 0 if that is a vector


def _from_responses(responses: list[Any]) -> _Table:
    """From the kernel's result for each input at 1, as a vector or a matrix."""
    shape = np.shape(responses[0])
    dense = np.reshape(responses, (len(responses), -1)).T
    return _Table(SparseMatrix.of(dense), shape[0] if len(shape) == 2 else 0)


def _response(kernel: Callable[..., Any], *points: Any) -> Any:
    # The recorder's vectors hold separate components, which may as well be numbers.
    result = call_on(recorder, lambda: kernel(*map(Vector, points)))
    return np.array(
        result.parts if isinstance(result, Vector) else [x.parts for x in result]
    )


@functools.cache
def _table(kernel: Callable[..., Any], degree: int, sizes: tuple[int, ...]) -> _Table:
    at = functools.partial(_response, kernel)
    if len(sizes) == degree:
        return _from_responses([at(*x) for x in itertools.product(*map(np.eye, sizes))])
    pairs = itertools.product(np.eye(sizes[0]), repeat=2)  # a quadratic form, polarised
    return _from_responses([(at(x + y) - at(x - y)) / 4 for x, y in pairs])


def by_table(
    kernel: Callable[..., Any], degree: int, sizes: tuple[int, ...], inputs: Any
) -> Any:
    """The kernel's components along axis 0; for a matrix, a tuple of its rows.

    `inputs` holds all products of `degree` components, from vectors of these `sizes`.
    """
    table = _table(kernel, degree, sizes)
    outputs: Any = table.matrix.times(inputs)
    return outputs.chunk(table.rows) if table.rows else outputs
