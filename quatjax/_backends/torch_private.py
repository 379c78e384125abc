"""Every use of PyTorch's private API. `tests/every_function` notices a change."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree

from quatjax._backends import CONTAINERS

__all__ = [
    "forward_mode_enabled",
    "is_intercepted",
    "is_transformed",
    "primal_of",
    "pytree",
    "untransformed",
]

for container in CONTAINERS:
    pytree.register_pytree_node(
        container,
        lambda node: node.tree_flatten(),
        lambda leaves, context, kind=container: kind.tree_unflatten(context, leaves),  # type: ignore[misc]
    )


def is_transformed() -> bool:
    """Whether forward mode or any `torch.func` transformation is under way."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def is_intercepted() -> bool:
    """Whether a tracer stands between the operators and their tensors."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch.compiler.is_compiling()


untransformed = torch._C._DisableFuncTorch
forward_mode_enabled: Callable[[bool], AbstractContextManager[Any]] = (
    forward_ad._set_fwd_grad_enabled
)


def primal_of(x: Tensor) -> Tensor:
    """`x` without its tangent at the innermost level of forward mode."""
    if torch._C._functorch.is_batchedtensor(x):
        primal: Tensor = _UnderVmap.apply(x)  # type: ignore[no-untyped-call]
    else:
        primal = forward_ad.unpack_dual(x).primal
    return primal


class _UnderVmap(torch.autograd.Function):
    """The batching rule that `unpack_dual` lacks. Only `vmap` is ever run."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return primal_of(x), in_dims[0]
