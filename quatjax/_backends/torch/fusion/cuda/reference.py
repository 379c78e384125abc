"""What a kernel must give: its listing on PyTorch's operators, one node at a time.

Both round alike, so they must agree exactly, even at a tie or in a cancellation. A check
with a tolerance would raise false alarms there, and miss small faults elsewhere.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import device
from quatjax._compiler.cuda import elementwise
from quatjax._compiler.ir import Listing, Node, Tape, interpreted
from quatjax._compiler.layouts import Layout, Shape, Signature
from quatjax._compiler.operations import Op

_EXACT: dict[Op, Callable[..., Tensor]] = {
    **{Op.ADD: torch.add, Op.SUB: torch.sub, Op.MUL: torch.mul, Op.DIV: torch.div},
    **{Op.NEG: torch.neg, Op.ABS: torch.abs, Op.FLOOR: torch.floor, Op.RINT: torch.round},
    **{Op.LT: torch.lt, Op.LE: torch.le, Op.EQ: torch.eq, Op.NE: torch.ne},
    **{Op.AND: torch.logical_and, Op.OR: torch.logical_or, Op.NOT: torch.logical_not},
    Op.SELECT: torch.where,
}
_INEXACT = Op.MULTIPLY_ADD, Op.SQRT, Op.SIN, Op.COS
"""PyTorch may round these otherwise. They go through one small kernel, which is itself held
to PyTorch's within rounding."""
_MOST_ERROR = 8  # epsilons, of that kernel


class WrongResultError(Exception):
    pass


@np.errstate(all="ignore")
def hard_numbers(shapes: Sequence[Shape], count: int, like: Tensor) -> Tensor:
    """Rows that hold an element of each shape: near zero or an identity, at every scale."""
    rng, info = np.random.default_rng(0), torch.finfo(like.dtype)
    small = 0, info.tiny / 64, info.tiny**0.5, info.eps, info.eps**0.5, 0.01, 0.1
    usual, large = (0.3, 1, 1, 3) * 2, (30, 1 / info.eps)
    scales = rng.choice(small + usual + large, (count, len(shapes)))
    scales[::2] = scales[::2, :1]  # in every other row, all elements have one scale
    scales[-1] = info.max**0.5
    elements = []
    for shape, scale in zip(shapes, scales.T[..., None], strict=True):
        size = math.prod(shape)
        height, width = shape if len(shape) == 2 else (1, size)
        identity = np.eye(height, width).ravel()
        x = scale * rng.normal(size=(count, size))
        x[rng.random(count) < 0.4] += identity
        x[::3] = abs(x[::3])
        if shape == (3, 3):  # some functions take only rotations
            x[1::3] = np.linalg.qr(x[1::3].reshape(-1, 3, 3))[0].reshape(-1, 9)
        elements.append(x)
    rows = np.concatenate(elements, 1)
    for row, special in zip(rows[-7:], [np.nan, np.inf, -np.inf] * 2, strict=False):
        row[rng.choice(len(row), min(len(row), 1))] = special
    return torch.from_numpy(rows).to(like.dtype).to(like.device)


def require_agreement(got: Tensor, wanted: Tensor, slack: Tensor | float = 0) -> None:
    """An entry whose slack is not finite is not compared."""
    is_same = (got == wanted) | (got.isnan() & wanted.isnan())
    slack = torch.zeros_like(got) + slack
    is_wrong = ~(is_same | ((got - wanted).abs() <= slack)) & slack.isfinite()
    if is_wrong.any():
        raise WrongResultError(
            f"on hard inputs {int(is_wrong.sum())} of its {got.numel()} numbers differ "
            f"from PyTorch's, such as {got[is_wrong][0].item()!r} for "
            f"{wanted[is_wrong][0].item()!r}"
        )


def _inexact(kernel: device.Kernel, triples: Tensor) -> Tensor:
    """A column for each of those operations, from contiguous rows of three arguments."""
    count, results = len(triples), triples.new_empty(len(triples), len(_INEXACT))
    walks = elementwise.walks((count,), [Layout.contiguous((count,), (3,))]) or ()
    grid = -(-count // elementwise.BLOCK), elementwise.BLOCK
    words = triples.data_ptr(), results.data_ptr(), 0, 0, count, *walks
    device.launch(kernel, device.index_of(triples), *grid, *words)
    return results


@functools.cache
def _inexact_kernel(dtype: torch.dtype, place: torch.device) -> device.Kernel:
    tape, like = Tape(dtype.itemsize), torch.empty(0, dtype=dtype, device=place)
    x, y, z = (tape.input() for _ in range(3))
    listing = Listing(tape, [x.to(Op.MULTIPLY_ADD, y, z), *map(x.to, _INEXACT[1:])])
    printer = elementwise.Printer(listing, Signature(((3,),), ((len(_INEXACT),),)))
    (kernel,) = device.kernels([printer.sources()], device.index_of(like))

    triples, info = hard_numbers([()] * 3, 200, like), torch.finfo(dtype)
    a, b, c = triples.unbind(-1)
    wanted = torch.stack([a * b + c, a.sqrt(), a.sin(), a.cos()], -1)
    sizes = wanted.abs().nan_to_num(0, 0, 0) + info.tiny
    sizes[:, 0] += (a * b).abs()
    require_agreement(_inexact(kernel, triples), wanted, _MOST_ERROR * info.eps * sizes)
    return kernel


def _by_bits(operation: Op, x: Tensor) -> Tensor:
    info = np.finfo(f"f{x.itemsize}")
    integer, bias = getattr(torch, f"int{info.bits}"), info.maxexp - 1
    if operation is Op.POWER_OF_TWO:
        return ((x + (2.0**info.nmant + bias)).view(integer) << info.nmant).view(x.dtype)
    return (((x.view(integer) >> info.nmant) & (4 * bias + 3)) - bias).to(x.dtype)


def on_operators(listing: Listing, inputs: Sequence[Tensor], like: Tensor) -> list[Tensor]:
    """The outputs of a lowered listing. The inputs broadcast, and so do the outputs."""
    kernel = _inexact_kernel(like.dtype, like.device)

    @functools.cache
    def constant(text: str) -> Tensor:
        # On the device, or PyTorch would divide by multiplying with a reciprocal.
        return torch.tensor(float.fromhex(text), dtype=like.dtype, device="cpu").to(like)

    def evaluate(node: Node, arguments: list[Tensor]) -> Any:
        match node.operation:
            case Op.CONSTANT:
                return constant(node.detail)
            case Op.REPEAT:
                (body, table), count = node.detail, len(node.detail.outputs)
                carries, others = arguments[:count], arguments[count:]
                for row in table:
                    given = *carries, *map(constant, row), *others
                    carries = interpreted(body, given, evaluate)
                return carries
            case Op.POWER_OF_TWO | Op.EXPONENT:
                return _by_bits(node.operation, *arguments)
            case operation if operation in _INEXACT:
                triples = torch.stack(torch.broadcast_tensors(*(arguments * 3)[:3]), -1)
                found = _inexact(kernel, triples.contiguous().view(-1, 3))
                return found[:, _INEXACT.index(operation)].view(triples.shape[:-1])
        return _EXACT[node.operation](*arguments)

    return interpreted(listing, inputs, evaluate)
