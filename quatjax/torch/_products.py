"""Matrix products with one short axis, which neither autocast nor TF32 rounds.

A matrix unit keeps the first 11 bits of each factor in TF32, and 8 in bfloat16. So a factor
is cut into parts that short, and their products are added (Ootomo and Yokota 2022).
A CPU is quicker in float64, which no setting rounds.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch import private

_CHUNK = 1 << 18  # numbers that stay in a CPU's cache
_RUN = 128  # terms in one sum of a matrix unit, which rounds each addition towards zero
_TF32, _BFLOAT16 = 11, 8  # significant bits, of float32's 24


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    device = x.device.type
    has_autocast = torch.amp.autocast_mode.is_autocast_available(device)
    narrows = has_autocast and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if narrows else contextlib.nullcontext()


def _precision(x: Tensor) -> str:
    settings: Any = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    return str(settings.matmul.fp32_precision)


def is_rounded(x: Tensor) -> bool:
    """Whether the user lets a matrix product round these factors."""
    is_narrow = _precision(x) in ("tf32", "bf16")
    return is_narrow and x.dtype == torch.float32 and x.device.type != "mps"


def by_terms(a: Tensor, b: Tensor) -> Tensor:
    """With no matrix unit, and a column at a time, for all at once take much memory."""
    return torch.stack([(a * column).sum(-1) for column in b.unbind(1)], -1)


def _in_float64(a: Tensor, b: Tensor) -> Tensor:
    (rows, inner), columns = a.shape, b.shape[1]
    size = max(1, _CHUNK // max(inner if rows >= inner else rows, columns))
    if rows < inner:
        pairs = zip(a.split(size, 1), b.split(size), strict=True)
        total: Any = sum(x.double() @ y.double() for x, y in pairs)
        return total.float()  # type: ignore[no-any-return]
    result, wide = a.new_empty(rows, columns), b.double()
    for start in range(0, rows, size):
        result[start : start + size] = a[start : start + size].double() @ wide
    return result


def _leading(x: Tensor, bits: int) -> Tensor:
    return (x.view(torch.int32) & -(1 << 24 - bits)).view(x.dtype)


def _stacked_parts(x: Tensor) -> Tensor:
    """Three that every matrix unit holds exactly, the least first."""
    first = _leading(x, _BFLOAT16)
    rest = x - first
    second = _leading(rest, _BFLOAT16)
    return torch.stack([rest - second, second, first])


def _parts_in_turn(x: Tensor) -> Iterator[Tensor]:
    """Of a large factor, so they share memory. TF32 may round two bits off the last."""
    is_tf32 = _precision(x) == "tf32"
    yield (first := _leading(x, _TF32 if is_tf32 else _BFLOAT16))
    rest = torch.sub(x, first, out=first)
    if not is_tf32:
        yield (second := _leading(rest, _BFLOAT16))
        rest -= second
    yield rest


def _in_runs(a: Tensor, b: Tensor) -> Tensor:
    whole = len(b) - len(b) % _RUN
    if not whole:
        return a @ b
    runs = a[:, :whole].unflatten(1, (-1, _RUN)).transpose(0, 1)
    total = torch.bmm(runs, b[:whole].unflatten(0, (-1, _RUN))).sum(0)
    return total if whole == len(b) else total + a[:, whole:] @ b[whole:]


def _by_parts(a: Tensor, b: Tensor) -> Tensor:
    (rows, inner), columns = a.shape, b.shape[1]
    if inner < min(rows, columns):  # one sum holds every pair of parts
        left = _stacked_parts(a).transpose(0, 1)[:, :, None].expand(-1, -1, 3, -1)
        return left.flatten(1) @ _stacked_parts(b).expand(3, -1, -1, -1).flatten(0, 2)
    if rows < columns:
        return _by_parts(b.T, a.T).T.contiguous()
    thin = _stacked_parts(b).transpose(0, 1).flatten(1)
    found = torch.cat([_in_runs(part, thin) for part in _parts_in_turn(a)], 1)
    return found.reshape(rows, -1, columns).sum(1)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        with without_autocast(a):
            return _by_parts(a, b)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (needs_a, needs_b) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            product(cotangent, b.T) if needs_a else None,
            product(a.T, cotangent) if needs_b else None,
        )


def can_be_cut(*factors: Tensor) -> bool:
    """Whether their bits can be read: nothing transforms them or records a graph."""
    if private.is_transformed() or private.is_mapped(factors):
        return False
    is_recorded = torch.compiler.is_compiling() or private.is_making_a_graph()
    return not is_recorded and all(type(x) in (Tensor, torch.nn.Parameter) for x in factors)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for two matrices. An infinite term may give NaN."""
    if not is_rounded(a):
        with without_autocast(a):
            return a @ b
    (rows, inner), columns = a.shape, b.shape[1]
    if rows * inner * columns <= _CHUNK:  # then all the terms at once are quicker
        return (a[:, None] * b.T).sum(-1)
    if a.is_cpu and private.is_eager():
        return _in_float64(a, b)
    if can_be_cut(a, b):
        found: Tensor = _Product.apply(a, b)  # type: ignore[no-untyped-call]
        return found
    if inner < min(rows, columns):
        terms = (x[:, None] * y for x, y in zip(a.unbind(1), b.unbind(), strict=True))
        return functools.reduce(torch.add, terms)
    return by_terms(b.T, a.T).T if rows < columns else by_terms(a, b)
