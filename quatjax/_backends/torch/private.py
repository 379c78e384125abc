"""Every use of PyTorch's private API."""

import cmath
import contextlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._functorch import (
    TransformType,
    get_interpreter_stack,
    get_unwrapped,
    is_batchedtensor,
    is_functorch_wrapped_tensor,
    is_legacy_batchedtensor,
)
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.utils import _pytree
from torch.utils._device import DeviceContext

Container = TypeVar("Container", bound=type[Any])

_torch: Any = torch  # type checkers are not told of most of these
pytree = _pytree
is_legacy_batched = is_legacy_batchedtensor
is_jit_tracing: Callable[[], bool] = _torch.jit.is_tracing
TracerWarning: type[Warning] = _torch.jit.TracerWarning
is_under_torch_func: Callable[[], bool] = _torch._C._are_functorch_transforms_active
untransformed: Callable[[], AbstractContextManager[Any]] = _torch._C._DisableFuncTorch
forward_mode_enabled = forward_ad._set_fwd_grad_enabled
_dispatch_modes: Callable[[], int] = _torch._C._len_torch_dispatch_stack
_function_modes: Callable[[], int] = _torch._C._len_torch_function_stack
_function_mode_stack = _torch.overrides._get_current_function_mode_stack


def register_container(kind: Container) -> Container:
    """Make a class with `tree_flatten` and `tree_unflatten` a node of pytrees."""
    pytree.register_pytree_node(
        kind,
        kind.tree_flatten,
        lambda leaves, context: kind.tree_unflatten(context, leaves),
    )
    return kind


def _is_in_a_compiled_dual_level() -> bool:
    """A compiler opens the level without Python's count. Only one can be open."""
    with contextlib.suppress(RuntimeError), forward_ad.dual_level():
        return False
    return True


def is_transformed() -> bool:
    """Whether forward mode or any `torch.func` transformation is under way."""
    if forward_ad._current_level >= 0 or is_under_torch_func():
        return True
    return torch.compiler.is_compiling() and _is_in_a_compiled_dual_level()


def is_intercepted() -> bool:
    """Whether a tracer stands between the operators and their tensors."""
    return _dispatch_modes() > 0 or torch.compiler.is_compiling() or is_jit_tracing()


def keeps_only_operators() -> bool:
    """Whether a graph is being made that cannot hold an `autograd.Function`."""
    return torch.compiler.is_exporting() or is_jit_tracing()


def is_making_a_graph() -> bool:
    """Whether export, `jit.trace` or `make_fx` records. None keeps a backward pass."""
    return keeps_only_operators() or (
        _dispatch_modes() + _function_modes() > 0  # `pre_dispatch` has only the second
        and not torch.compiler.is_compiling()
        and bool(get_proxy_mode())
    )


def is_for_onnx() -> bool:
    return bool(_torch.onnx.is_in_onnx_export())


def is_a_traced_input(x: Tensor) -> bool:
    """Whether `jit.trace` has `x` as other than a constant or a module's attribute."""
    if not is_jit_tracing():
        return False
    source = _torch._C._get_value_trace(x).node().kind()
    return source not in ("prim::Constant", "prim::TracedAttr")


def _only_a_device_watches() -> bool:
    return not _function_modes() or all(
        type(mode) is DeviceContext for mode in _function_mode_stack()
    )


def is_eager() -> bool:
    """Whether nothing transforms, traces or watches the operators. A default device may."""
    return not (is_intercepted() or is_transformed()) and _only_a_device_watches()


def is_for_inductor() -> bool:
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def can_hold_a_loop() -> bool:
    """Whether all that transforms or traces the operators can take a `FusedCall`."""
    if any(x.key() == TransformType.Functionalize for x in get_interpreter_stack() or ()):
        return False
    return is_for_inductor() or (not is_intercepted() and _only_a_device_watches())


def innermost(x: Tensor) -> Tensor:
    """`x` without the wrappers of `torch.func`."""
    while is_functorch_wrapped_tensor(x):
        x = get_unwrapped(x)
    return x


def is_traced_plain_tensor(x: Tensor) -> bool:
    """Whether it is a compiler's stand-in for a dense tensor that is of no subclass."""
    return type(x) in (FakeTensor, FunctionalTensor) and x.layout == torch.strided


def legacy_vmap_rule(rule: Callable[..., Any], tensors: Sequence[Tensor]) -> list[Tensor]:
    """A rule for `torch.vmap`, in the older one behind `vectorize=True`.

    That knows nothing of an `autograd.Function`, and would drop its derivative.
    """
    for level in range(1, 64):
        # A tensor that is not batched at this level gets a new axis of size 0.
        bare = [_torch._remove_batch_dim(x, level, 0, 0) for x in tensors]
        if size := max(map(len, bare)):
            break
    axes = [0 if len(x) else None for x in bare]
    given = [
        x if axis is None else y for x, y, axis in zip(tensors, bare, axes, strict=True)
    ]
    results, places = rule(size, axes, given)
    return [
        _torch._add_batch_dim(*pair, level) for pair in zip(results, places, strict=True)
    ]


def requires_grad_at_any_level(x: Tensor) -> bool:
    """`torch.func` wraps a tensor for each transformation, and shows the last alone."""
    while not x.requires_grad and is_functorch_wrapped_tensor(x):
        x = get_unwrapped(x)
    return x.requires_grad


def are_seen_to_be_finite(xs: Sequence[Tensor]) -> bool:
    """False too where looking would wait for a device, or where there is nothing to see."""
    if is_intercepted():
        return False
    with untransformed():
        for x in map(innermost, xs):
            is_plain = x.is_cpu and type(x) in (Tensor, torch.nn.Parameter)
            if not (is_plain and cmath.isfinite(x.detach().sum().item())):
                return False
    return True


def primal_of(x: Tensor) -> Tensor:
    """`x` without its tangent at the innermost level of forward mode."""
    if is_batchedtensor(x):
        primal: Tensor = _UnderVmap.apply(x)  # type: ignore[no-untyped-call]
    else:  # the level is named, for under a compiler Python's count of them is wrong
        primal = forward_ad.unpack_dual(x, level=0).primal
    return primal


class _UnderVmap(torch.autograd.Function):
    """The batching rule that `unpack_dual` lacks. Only `vmap` is ever run."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return primal_of(x), in_dims[0]
