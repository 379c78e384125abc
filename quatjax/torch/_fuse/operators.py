"""How each of PyTorch's basic operators becomes steps, or only rearranges cells.

A handler takes the memory, the operator and its arguments. It lets the operator itself run
on the stand-ins where it can, so shapes, types and errors are PyTorch's own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.recorder.structures import Element
from quatjax._backends.torch.eager import tensors_in
from quatjax._backends.torch.private import arguments_by_name
from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import errors
from quatjax.torch._fuse.elementary import is_simple_power
from quatjax.torch._fuse.graph import Cells, Operand
from quatjax.torch._fuse.memory import Memory, aten, kind_of
from quatjax.torch._fuse.pointwise import FORMULAS, OPERAND, Pointwise
from quatjax.torch._fuse.rows import AlongRows

Handler = Callable[..., Any]


def _element(x: Tensor) -> Element:
    return Element(tuple(x.shape), kind_of(x.dtype))


def _pointwise(memory: Memory, operator: Any, *args: Any, **kwargs: Any) -> Tensor:
    result, operands = operator(*args, **kwargs), []
    if result.is_complex():
        raise UnfusableError(errors.IS_COMPLEX)

    def noted(x: Any) -> Any:
        if isinstance(x, Tensor):
            operands.append(Operand.of(memory.read(x)))
        elif isinstance(x, int | float):
            operands.append(Operand.of(memory.constant(x), is_number=True))
        else:
            return x
        return OPERAND

    arguments = tuple(map(noted, args))
    keywords = tuple((name, noted(x)) for name, x in kwargs.items())
    operation = Pointwise(operator, arguments, keywords, kind_of(result.dtype))
    return memory.bound(result, *memory.step(operation, operands, _element(result)))


def power(memory: Memory, operator: Any, x: Any, y: Any) -> Tensor:
    """A simple exponent is part of the step, for it chooses the formula."""
    if not (isinstance(y, int | float) and is_simple_power(y)):
        return _pointwise(memory, operator, x, y)
    result, operand = operator(x, y), Operand.of(memory.read(x))
    operation = Pointwise(operator, (OPERAND, y), (), kind_of(result.dtype))
    return memory.bound(result, *memory.step(operation, [operand], _element(result)))


def _bitwise(memory: Memory, operator: Any, *args: Any) -> Tensor:
    if operator(*args).dtype != torch.bool:
        raise UnfusableError("has a loop for booleans only")
    return _pointwise(memory, operator, *args)


def _along_rows(memory: Memory, name: str, result: Tensor, *rows: Cells) -> Tensor:
    """`rows` have the result's cells in its order."""
    if not all(x.size for x in rows):  # the stand-in has the true value
        return memory.keep(result)
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in rows))
    if name in ("cumsum", "cumprod", "argsort", "pick"):
        shape += rows[-1].shape[-1:]
    operands, element = list(map(Operand.of, rows)), Element(shape, kind_of(result.dtype))
    return memory.bound(result, *memory.step(AlongRows(name), operands, element))


def _reduction(memory: Memory, operator: Any, *args: Any, **kwargs: Any) -> Tensor:
    result, name = operator(*args, **kwargs), operator.overloadpacket.__name__
    x, dims = args[0], arguments_by_name(operator, args, kwargs).get("dim")
    dims = [dims] if isinstance(dims, int) else dims
    axes = dims if dims and x.ndim else range(x.ndim)
    cells = memory.read(x, None if name.startswith("arg") else result.dtype)
    cells = np.moveaxis(cells, list(axes), range(-len(axes), 0))
    size = math.prod(x.shape[k] for k in axes)
    rows = cells.reshape(*cells.shape[: x.ndim - len(axes)], size)
    return _along_rows(memory, name.removeprefix("linalg_vector_"), result, rows)


def _scan(memory: Memory, operator: Any, x: Tensor, dim: int, **kwargs: Any) -> Tensor:
    dtype = operator(x, dim, **kwargs).dtype
    rows = np.moveaxis(np.atleast_1d(memory.read(x, dtype)), dim, -1)
    name, stand_in = operator.overloadpacket.__name__, torch.ones(rows.shape, dtype=dtype)
    found = memory.read(_along_rows(memory, name, stand_in, rows))
    return memory.holding(np.moveaxis(found, -1, dim).reshape(x.shape), dtype)


def _argsort(memory: Memory, _operator: Any, x: Tensor) -> Tensor:
    """Along the last axis. Only the composite `sort` calls it."""
    return _along_rows(
        memory, "argsort", torch.ones_like(x, dtype=torch.int64), memory.read(x)
    )


def _product(memory: Memory, operator: Any, a: Tensor, b: Tensor) -> Tensor:
    """Unlike PyTorch's own, it takes mixed types."""
    dtype = torch.promote_types(a.dtype, b.dtype)
    result = operator(a.to(dtype), b.to(dtype))
    left, right = memory.read(a, dtype), memory.read(b, dtype)
    if b.ndim > 1:
        left, right = left[..., None, :], right.mT[..., None, :, :]
    return _along_rows(memory, "dot", result, left, right)


def _gather(
    memory: Memory, operator: Any, x: Tensor, dim: int, index: Tensor, **_: Any
) -> Any:
    if not memory.is_traced(index):
        return _rearranged(memory, operator, x, dim, index)
    shape = operator(x, dim, torch.zeros_like(index)).shape
    cells, indices = np.atleast_1d(memory.read(x), memory.read(index))
    if cells.shape[dim] > (limit := memory.longest_choice):
        raise UnfusableError(
            f"chooses by a value among over {limit} entries, and a loop would look at "
            "each; index outside, and pass the result as an argument"
        )
    cells, indices = np.moveaxis(cells, dim, -1), np.moveaxis(indices, dim, -1)
    cells = cells[tuple(map(slice, indices.shape[:-1]))]
    rows = cells[..., None, :], indices[..., None]  # each index is an element of its own
    found = _along_rows(memory, "pick", x.new_ones(indices.shape), *rows)
    return memory.holding(np.moveaxis(memory.read(found), -1, dim).reshape(shape), x.dtype)


def _rearranged(memory: Memory, operator: Any, *args: Any, **kwargs: Any) -> Tensor:
    """The operator only moves numbers about, so it runs on the cells themselves."""
    given = arguments_by_name(operator, args, kwargs)
    places = [given.pop(x) for x in ("index", "indices") if x in given]
    if any(map(memory.is_traced, tensors_in(places))):
        raise UnfusableError("has no loop with an index that depends on values")
    data, first = tensors_in(given.values()), args[0]
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in data))
    dtype = first.dtype if isinstance(first, Tensor) and places else dtype

    def as_cells(name: str, x: Any) -> Any:
        if name not in given or not (name == "value" or tensors_in([x])):
            return x
        if isinstance(x, list | tuple):
            return [as_cells(name, item) for item in x]
        if isinstance(x, Tensor):
            return torch.from_numpy(memory.read(x, dtype).copy())
        return int(memory.constant(torch.tensor(x, dtype=dtype)))

    named = arguments_by_name(operator, args, kwargs)
    values = [as_cells(*x) for x in named.items()]
    keywords = dict(zip(kwargs, values[len(args) :], strict=True))
    cells = operator(*values[: len(args)], **keywords).numpy()
    if not cells.all():
        cells = np.where(cells, cells, memory.constant(torch.zeros((), dtype=dtype)))
    return memory.holding(cells, dtype)


def _copy(memory: Memory, operator: Any, x: Tensor, **kwargs: Any) -> Tensor:
    result = operator(x, **kwargs)
    if result.is_complex() != x.is_complex():
        raise UnfusableError(errors.IS_COMPLEX)
    return memory.bound(result, memory.read(x, result.dtype))


def _filled(memory: Memory, operator: Any, x: Tensor, value: Any = 0, *_: Any) -> Tensor:
    value = value if isinstance(value, Tensor) else memory.keep(x.new_full((), value))
    result = aten.copy(x, value)
    return memory.bound(result, np.broadcast_to(memory.read(value, x.dtype), x.shape))


def _each(names: str | Sequence[str], handler: Handler) -> dict[str, Handler]:
    return dict.fromkeys(names.split() if isinstance(names, str) else names, handler)


HANDLERS: dict[str, Handler] = {
    **_each(list(FORMULAS), _pointwise),
    **_each([x for x in FORMULAS if x.startswith("bitwise")], _bitwise),
    "pow": power,
    **_each("sum prod amax amin argmax argmin linalg_vector_norm", _reduction),
    **_each("cumsum cumprod", _scan),
    "msort": _argsort,
    **_each("mm bmm mv dot vdot", _product),
    "gather": _gather,
    **_each(
        """cat stack flip roll rot90 repeat tril triu diag_embed block_diag take index
        index_select index_put index_copy index_fill scatter constant_pad_nd select_scatter
        slice_scatter diagonal_scatter diagonal_copy replication_pad1d replication_pad2d
        reflection_pad1d reflection_pad2d""",
        _rearranged,
    ),
    **_each("clone _to_copy", _copy),
    **_each("copy fill zero", _filled),
}
"""By the operator's name."""
