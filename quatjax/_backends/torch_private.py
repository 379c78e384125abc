"""Every use of PyTorch's private API. `tests/every_function` notices a change."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree
from torch.utils._device import DeviceContext

__all__ = [
    "forward_mode_enabled",
    "is_eager",
    "is_intercepted",
    "is_transformed",
    "is_under_torch_func",
    "primal_of",
    "pytree",
    "register_container",
    "untransformed",
]

Container = TypeVar("Container", bound=type[Any])


def register_container(kind: Container) -> Container:
    """Make a class with `tree_flatten` and `tree_unflatten` a node of pytrees."""
    pytree.register_pytree_node(
        kind,
        kind.tree_flatten,
        lambda leaves, context: kind.tree_unflatten(context, leaves),
    )
    return kind


is_under_torch_func = torch._C._are_functorch_transforms_active


def is_transformed() -> bool:
    """Whether forward mode or any `torch.func` transformation is under way."""
    return forward_ad._current_level >= 0 or is_under_torch_func()


def is_intercepted() -> bool:
    """Whether a tracer stands between the operators and their tensors."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch.compiler.is_compiling()


def is_eager() -> bool:
    """Whether nothing transforms, traces or watches the operators. A default device may."""
    if is_intercepted() or is_transformed() or torch._C._is_tracing():
        return False
    return not torch._C._len_torch_function_stack() or all(
        type(mode) is DeviceContext
        for mode in torch.overrides._get_current_function_mode_stack()
    )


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
