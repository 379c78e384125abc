"""A program as one operation of PyTorch's autograd, in both modes and to any order.

Each derivative, and each `vmap`, is the same operation on another program or other batches.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.launch import Batches, batch_of, launched, on_operators
from quatjax._backends.torch.fusion.opaque import in_the_graph
from quatjax._backends.torch.fusion.programs import Program, backward_of, forward_of
from quatjax._backends.torch.private import (
    apply_at_this_level,
    is_for_inductor,
    is_intercepted,
    is_mapped,
    is_transformed,
    is_under_torch_func,
    mapped_by,
    one_level_down,
)
from quatjax._compiler.ir import Flags
from quatjax._compiler.layouts import Shape

Tensors = Sequence[Tensor]
Axes = Sequence[int | None]
Optionals = Sequence[Tensor | None]


def _untracked(program: Program, batches: Batches, tensors: Tensors) -> Tensors:
    if not is_intercepted():
        return launched(program, batches, tensors)
    return (in_the_graph if is_for_inductor() else on_operators)(program, batches, tensors)


def applied(program: Program, batches: Batches, tensors: Tensors) -> Tensors:
    """The program's outputs, with every derivative."""
    if is_mapped(tensors):
        return mapped_by(functools.partial(_mapped, program, batches), tensors)
    records = torch.is_grad_enabled()
    if is_transformed() or (records and any(x.requires_grad for x in tensors)):
        return apply_at_this_level(FusedCall, (program, batches, records), tensors)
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


def _batch_without(axis: int | None, x: Tensor, element: Shape) -> Shape:
    shape = [size for k, size in enumerate(x.shape) if k != axis]
    return tuple(shape[: len(shape) - len(element)])


def _mapped(
    program: Program, batches: Batches, size: int, axes: Axes, tensors: Tensors
) -> tuple[Tensors, Axes]:
    """The outputs over one more batch axis, and where each has it.

    A loop is quickest along a long last axis, so the new axis goes last if it is longest.
    """
    if all(axis is None for axis in axes):
        return applied(program, batches, tensors), [None] * len(batches)
    own = [
        _batch_without(axis, x, element)
        for x, axis, element in zip(tensors, axes, program.signature.inputs, strict=True)
    ]
    operands = list(zip(tensors, axes, map(len, own), strict=True))
    if not is_intercepted() and size > max(map(math.prod, (*own, *batches))):
        moved = [
            x.movedim(axis, rank) if axis is not None else x.unsqueeze(rank) if rank else x
            for x, axis, rank in operands
        ]
        results = applied(program, tuple((*x, size) for x in batches), moved)
        return results, list(map(len, batches))
    whole = max(map(len, (*own, *batches)))
    moved = [
        x if axis is None else x.movedim(axis, 0)[(slice(None), *[None] * (whole - rank))]
        for x, axis, rank in operands
    ]
    padded = tuple((size, *[1] * (whole - len(x)), *x) for x in batches)
    pairs = zip(applied(program, padded, moved), batches, strict=True)
    return [x.flatten(0, whole - len(batch)) for x, batch in pairs], [0] * len(batches)


class FusedCall(torch.autograd.Function):
    """At one level: that of autograd, or of one `grad` or `jvp` of `torch.func`."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Program, Batches, bool], *tensors: Tensor) -> Any:
        ctx.program, ctx.batches, records = call
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)  # zero times an unused result's overflow is NaN
        if not is_under_torch_func():
            return tuple(_untracked(ctx.program, ctx.batches, tensors))
        return one_level_down(functools.partial(applied, *call[:2]), tensors, records)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        if all(x is None for x in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        wanted = ctx.needs_input_grad[1:]
        found = gradients(ctx.program, ctx.saved_tensors, wanted, cotangents)
        return None, *in_their_places(found, wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        # PyTorch turns forward mode off in here, so an outer `jvp` would silently miss any
        # operator. It does see another `FusedCall`.
        moving = tuple([x is not None for x in tangents])
        tensors: Any = *ctx.saved_tensors, *itertools.compress(tangents, moving)
        return tuple(applied(forward_of(ctx.program, moving), ctx.batches, tensors))
