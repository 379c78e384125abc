"""A program as one operation of PyTorch's autograd, in both modes and to any order.

Each derivative, and each `vmap`, is the same operation on another program or other batches.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.launch import Batches, batch_of, launched, on_operators
from quatjax._backends.torch.fusion.opaque import in_the_graph
from quatjax._backends.torch.fusion.programs import Program, backward_of, forward_of
from quatjax._backends.torch.private import (
    is_for_inductor,
    is_intercepted,
    is_legacy_batched,
    is_transformed,
    legacy_vmap_rule,
)
from quatjax._compiler.ir import Flags

Tensors = Sequence[Tensor]
Optionals = Sequence[Tensor | None]


class _Call:
    """It is no tuple, for `torch.func` would search one at every level."""

    __slots__ = ("batches", "program")

    def __init__(self, program: Program, batches: Batches) -> None:
        self.program, self.batches = program, batches


def _untracked(program: Program, batches: Batches, tensors: Tensors) -> Tensors:
    if not is_intercepted():
        return launched(program, batches, tensors)
    return (in_the_graph if is_for_inductor() else on_operators)(program, batches, tensors)


def applied(program: Program, batches: Batches, tensors: Tensors) -> Tensors:
    """The program's outputs, with every derivative."""
    if any(map(is_legacy_batched, tensors)):
        return legacy_vmap_rule(lambda *xs: _mapped(program, batches, *xs), tensors)
    if is_transformed() or (
        torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    ):
        return _apply(_Call(program, batches), *tensors)
    return _untracked(program, batches, tensors)


def gradients(
    program: Program, saved: Tensors, wanted: Flags, cotangents: Optionals
) -> Tensors:
    """Of the `wanted` inputs, from at least one cotangent."""
    given = tuple([x is not None for x in cotangents])
    pairs = itertools.compress(zip(saved, program.signature.inputs, strict=True), wanted)
    tensors: Any = *saved, *itertools.compress(cotangents, given)
    batches = tuple(itertools.starmap(batch_of, pairs))
    return applied(backward_of(program, wanted, given), batches, tensors)


def in_their_places(found: Optionals, wanted: Flags) -> Optionals:
    rest = iter(found)
    return [next(rest) if is_wanted else None for is_wanted in wanted]


def _mapped(
    program: Program,
    batches: Batches,
    size: int,
    axes: Sequence[int | None],
    tensors: Tensors,
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The outputs over one more batch axis, and where each has it.

    A loop is quickest along a long last axis, so the new axis goes last if it is longest.
    """
    ranks = [
        x.ndim - len(element) - (axis is not None)
        for x, axis, element in zip(tensors, axes, program.signature.inputs, strict=True)
    ]
    operands = list(zip(tensors, axes, ranks, strict=True))
    if not is_intercepted() and size > max(map(math.prod, batches)):
        moved = [
            x.movedim(axis, own) if axis is not None else x.unsqueeze(own) if own else x
            for x, axis, own in operands
        ]
        results = applied(program, tuple((*x, size) for x in batches), moved)
        return tuple(results), tuple(map(len, batches))
    rank = max(*ranks, *map(len, batches))
    moved = [
        x if axis is None else x.movedim(axis, 0)[(slice(None), *[None] * (rank - own))]
        for x, axis, own in operands
    ]
    results = applied(
        program, tuple((size, *[1] * (rank - len(x)), *x) for x in batches), moved
    )
    pairs = zip(results, batches, strict=True)
    return tuple(x.flatten(0, rank - len(batch)) for x, batch in pairs), (0,) * len(batches)


class FusedCall(torch.autograd.Function):
    @staticmethod
    def forward(*operands: Any) -> tuple[Tensor, ...]:
        return tuple(_untracked(operands[0].program, operands[0].batches, operands[1:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])
        ctx.set_materialize_grads(False)  # zero times an unused result's overflow is NaN

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        if all(x is None for x in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        wanted = ctx.needs_input_grad[1:]
        found = gradients(ctx.call.program, ctx.saved_tensors, wanted, cotangents)
        return None, *in_their_places(found, wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        # PyTorch turns forward mode off in here, so an outer `jvp` would silently miss any
        # operator. It does see another `FusedCall`.
        moving = tuple([x is not None for x in tangents])
        tensors = *ctx.saved_tensors, *itertools.compress(tangents, moving)
        return tuple(
            applied(forward_of(ctx.call.program, moving), ctx.call.batches, tensors)
        )

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], call: _Call, *tensors: Tensor) -> Any:
        return _mapped(call.program, call.batches, info.batch_size, axes[1:], tensors)


_apply: Callable[..., Tensors] = FusedCall.apply
