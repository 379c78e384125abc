"""A user's call of a program: what is worked out once for its shapes, and then its run.

A caller is free to change an argument in place, so the backward pass works on copies.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.autograd import applied, gradients, in_their_places
from quatjax._backends.torch.fusion.launch import (
    KEPT,
    TensorSpec,
    batch_of,
    launcher,
    spec_of,
)
from quatjax._backends.torch.fusion.programs import Program, backward_of
from quatjax._backends.torch.fusion.targets import Launcher
from quatjax._backends.torch.private import is_eager, plain_apply
from quatjax._compiler.derivatives import depends
from quatjax._compiler.ir import Flags
from quatjax._compiler.layouts import for_components, for_operands


def _still_expanded(x: Tensor) -> Tensor:
    """A copy, in which an expanded axis stays so."""
    pairs = zip(x.shape, x.stride(), strict=True)
    sizes = [size if stride else min(size, 1) for size, stride in pairs]
    return x.as_strided(sizes, x.stride()).clone().expand(x.shape)


class Plan:
    """For tensors of the program's type and of these specs, whose batches broadcast."""

    def __init__(self, program: Program, specs: Sequence[TensorSpec]) -> None:
        self.program, self.specs = program, specs
        inputs, outputs = program.signature
        batch = tuple(torch.broadcast_shapes(*map(batch_of, specs, inputs)))
        self._batches = (batch,) * len(outputs)
        self.requires_grad = tuple(x.requires_grad for x in specs)
        self.differentiable = (False,) * len(outputs)
        if any(self.requires_grad):
            moving = for_components(self.requires_grad, inputs)
            self.differentiable = for_operands(depends(program.listing, moving), outputs)
        is_expanded = any(0 in (x.strides or ()) for x in specs)
        self.copy = _still_expanded if is_expanded else Tensor.clone
        self.run: Callable[[Sequence[Tensor]], Sequence[Tensor]] = self._transformed
        """To the outputs. Other tensors may follow them."""
        if all(x.strides is not None for x in specs):
            self.launch = launcher(program, self._batches, *specs)
            self.run = self._with_gradient if any(self.differentiable) else self.launch

    def _transformed(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if any(self.requires_grad):
            tensors = list(map(Tensor.clone, tensors))
        return applied(self.program, self._batches, tensors)

    def _with_gradient(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return _apply(self, *tensors)


@functools.lru_cache(KEPT)
def _gradient_launcher(plan: Plan, given: Flags, *specs: Any) -> Launcher | None:
    """A short cut past `gradients`, for the usual backward pass."""
    if not all(x and TensorSpec(*x).dtype == plan.program.dtype for x in specs):
        return None
    own = map(batch_of, plan.specs, plan.program.signature.inputs)
    batches = tuple(itertools.compress(own, plan.requires_grad))
    return launcher(backward_of(plan.program, plan.requires_grad, given), batches, *specs)


def _gradients(
    plan: Plan, saved: Sequence[Tensor], cotangents: Sequence[Any], given: Flags
) -> Sequence[Tensor]:
    if not torch.is_grad_enabled() and is_eager():
        tensors = *saved, *itertools.compress(cotangents, given)
        if launch := _gradient_launcher(plan, given, *map(spec_of, tensors)):
            return launch(tensors)
    return gradients(plan.program, saved, plan.requires_grad, cotangents)


class EagerFusedCall(torch.autograd.Function):
    """`FusedCall` for plain autograd. It is quicker, for it makes the copies itself.

    The copies of the arguments that require a gradient follow the results as outputs. That
    ties them to the graph, for a second derivative.
    """

    @staticmethod
    def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = plan.launch(tensors)
        copies = list(map(plan.copy, tensors))
        ctx.plan = plan
        ctx.save_for_backward(*copies)
        ctx.set_materialize_grads(False)
        if not all(plan.differentiable):
            pairs = zip(results, plan.differentiable, strict=True)
            ctx.mark_non_differentiable(*(x for x, is_so in pairs if not is_so))
        return *results, *itertools.compress(copies, plan.requires_grad)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        plan, is_given = ctx.plan, tuple([x is not None for x in cotangents])
        count = len(plan.differentiable)
        found: Sequence[Any] = cotangents[count:]
        if True in is_given[:count]:
            found = _gradients(
                plan, ctx.saved_tensors, cotangents[:count], is_given[:count]
            )
            if True in is_given[count:]:
                pairs = zip(found, cotangents[count:], strict=True)
                found = [x if y is None else x + y for x, y in pairs]
        if False in plan.requires_grad:
            found = in_their_places(found, plan.requires_grad)
        return None, *found


_apply = plain_apply(EagerFusedCall)
