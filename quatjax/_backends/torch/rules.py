"""A kernel's JVP rule as a PyTorch operation, in both modes and to any order.

Forward mode runs the rule, and reverse mode its transpose. A rule is made of
differentiable kernels, so each higher order is an ordinary derivative of it.
"""

import contextvars
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends import CustomJvp, Need, active, call_on
from quatjax._backends.torch import graphs
from quatjax._backends.torch.private import (
    forward_mode_enabled,
    is_for_onnx,
    is_making_a_graph,
    is_transformed,
    keeps_only_operators,
    primal_of,
    pytree,
)
from quatjax._backends.vector import Vector

# While a rule runs: its kernel, arguments and result, which it need not compute again.
_known: contextvars.ContextVar[Any] = contextvars.ContextVar("quatjax_known", default=None)


def _flattened(tree: Any) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """The tensors in `tree`, and the way back. The smooth scalars' cases are made quick."""
    if isinstance(tree, Tensor):
        return [tree], operator.itemgetter(0)
    if type(tree) is tuple and all(isinstance(x, Tensor) for x in tree):
        return tree, tuple
    leaves, structure = pytree.tree_flatten(tree)
    return leaves, structure.unflatten


class _Call:
    """One use of a kernel, seen as a function from flat tensors to flat tensors."""

    def __init__(
        self, custom: CustomJvp[..., Any], arguments: Any, static: Sequence[Any]
    ) -> None:
        self.custom, self.arguments, self.static = custom, arguments, static
        self.backend = active()  # the backward pass runs outside the public call
        self.result: Any = None

    def values(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        def evaluate() -> tuple[Tensor, ...]:
            primals = self.arguments(inputs)
            leaves, self.result = _flattened(self.custom.kernel(*primals, *self.static))
            return tuple(leaves)

        return call_on(self.backend, evaluate)

    def expanded(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        # A kernel that gives a vector iterates, picks a branch or reads only a diagonal.
        own_orders = int(self.custom.kernel.__annotations__.get("return") is not Vector)
        return tuple(graphs.expanded(self.values, self.tangents, inputs, own_orders))

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return self.expanded(inputs) if is_making_a_graph() else self.values(inputs)

    def tangents(
        self, saved: Sequence[Tensor], changes: Sequence[Any]
    ) -> tuple[Tensor, ...]:
        """`saved` holds the inputs, and then the values."""

        def evaluate() -> tuple[Tensor, ...]:
            primals = self.arguments(saved[: len(changes)])
            result = self.result(saved[len(changes) :])
            token = _known.set((self.custom, primals, self.static, result))
            try:
                pair = self.custom.rule(*self.static, primals, self.arguments(changes))
            finally:
                _known.reset(token)
            return tuple(_flattened(pair[1])[0])

        return call_on(self.backend, evaluate)

    def gradients(self, saved: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Any:
        if self.custom.need is Need.SCALAR:
            terms = map(operator.mul, self.tangents(saved, [1.0]), cotangents)
            return [functools.reduce(operator.add, terms)]
        zeros = [torch.zeros_like(x) for x in saved[: -len(cotangents)]]
        pull_back = torch.func.vjp(lambda *changes: self.tangents(saved, changes), *zeros)[
            1
        ]
        return pull_back(tuple(cotangents))


def _backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
    return None, *ctx.call.gradients(ctx.saved_tensors, cotangents)


class _Reverse(torch.autograd.Function):
    """For plain autograd, at half the cost of a call to `_AnyMode`."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Tensor) -> tuple[Tensor, ...]:
        values, ctx.call = call.forward(inputs), call
        ctx.save_for_backward(*inputs, *values)
        return values

    backward = staticmethod(_backward)


class _AnyMode(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(call: _Call, *inputs: Tensor) -> tuple[Tensor, ...]:
        return call.forward(inputs)

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]
    ) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:], *output)
        ctx.save_for_forward(*inputs[1:], *output)

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> tuple[Tensor, ...]:
        # PyTorch turns forward mode off in here, so an outer `jvp` would silently get 0.
        with forward_mode_enabled(True):
            saved = [primal_of(x) for x in ctx.saved_tensors]
            # A tangent may be wider than its value: see `eager.barrier`.
            steps = [change.to(x.dtype) for x, change in zip(saved, changes, strict=False)]
            tangents: tuple[Tensor, ...] = ctx.call.tangents(saved, steps)
            return tangents


def applied(custom: CustomJvp[..., Any], args: tuple[Any, ...]) -> Any:
    count = len(args) - len(custom.static)
    primals, static = args[:count], args[count:]
    known = _known.get()
    same_kernel = known and known[0] is custom and known[2] == static
    if same_kernel and all(map(operator.is_, known[1], primals)):
        return known[3]
    is_plain, in_a_graph = not is_transformed(), is_making_a_graph()
    if is_plain and not in_a_graph and not torch.is_grad_enabled():
        return custom.kernel(*args)
    order = graphs.order_here.get()
    if order == 0 or (is_plain and in_a_graph and is_for_onnx()):
        return custom.kernel(*args)
    inputs, arguments = _flattened(primals)
    if is_plain and not in_a_graph and not any(x.requires_grad for x in inputs):
        return custom.kernel(*args)
    call = _Call(custom, arguments, static)
    values: Sequence[Tensor]
    if order:
        values = call.expanded(inputs)
    elif is_plain and torch.compiler.is_exporting() and not torch.is_grad_enabled():
        # Such an export is for inference. The other tracers cannot say so.
        values = graphs.without_derivatives(call.values, inputs)
    elif is_plain and keeps_only_operators():
        values = call.expanded(inputs)
    else:
        operation: Any = _Reverse if is_plain else _AnyMode
        values = operation.apply(call, *inputs)
    return call.result(values)
