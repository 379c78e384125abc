"""Every use of PyTorch's private API. `tests/backends` notices a change.

Where a name is missing, a stand-in gives the cautious answer, and one warning says what
that costs.
"""

import cmath
import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree

__all__ = [
    "TracerWarning",
    "are_seen_to_be_finite",
    "forward_mode_enabled",
    "is_eager",
    "is_intercepted",
    "is_jit_tracing",
    "is_recorded",
    "is_transformed",
    "is_under_torch_func",
    "keeps_only_operators",
    "primal_of",
    "pytree",
    "register_container",
    "requires_grad_at_any_level",
    "untransformed",
]

Container = TypeVar("Container", bound=type[Any])
_SLOWER = "calls are not fused, and so are slower"


def _private(module: str, name: str, stand_in: Any, loss: str) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        warnings.warn(
            f"quatjax: PyTorch {torch.__version__} has no `{module}.{name}`, so {loss}.",
            stacklevel=2,
        )
        return stand_in


def _refuse_forward_mode(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "quatjax: forward mode needs `torch.autograd.forward_ad._set_fwd_grad_enabled`, "
        "which this PyTorch lacks. Reverse mode works."
    )


def _yes(*_: Any) -> bool:
    return True


# These are public, but are not declared so to type checkers.
_jit: Any = torch.jit
is_jit_tracing: Callable[[], bool] = _jit.is_tracing
TracerWarning: type[Warning] = _jit.TracerWarning

_FORWARD = "torch.autograd.forward_ad"
is_under_torch_func: Callable[[], bool] = _private(
    "torch", "_C._are_functorch_transforms_active", _yes, _SLOWER
)
_counts_levels = _private(_FORWARD, "_current_level", None, _SLOWER) is not None
_dispatch_modes = _private("torch", "_C._len_torch_dispatch_stack", _yes, _SLOWER)
_UNDER_A_MODE = f"under a default device {_SLOWER}"
_function_modes = _private("torch", "_C._len_torch_function_stack", _yes, "calls cost more")
_function_mode_stack = _private(
    "torch.overrides", "_get_current_function_mode_stack", lambda: [None], _UNDER_A_MODE
)
_DeviceContext = _private("torch.utils._device", "DeviceContext", None, _UNDER_A_MODE)
_proxy_mode = _private(
    "torch.fx.experimental.proxy_tensor", "get_proxy_mode", _yes, "modes are slower"
)
untransformed: Callable[[], AbstractContextManager[Any]] | None = _private(
    "torch", "_C._DisableFuncTorch", None, "constants are made anew in each call"
)
forward_mode_enabled: Callable[[bool], AbstractContextManager[Any]] = _private(
    _FORWARD, "_set_fwd_grad_enabled", _refuse_forward_mode, "forward mode is refused"
)
_is_wrapped = _private(
    "torch", "_C._functorch.is_functorch_wrapped_tensor", None, "`torch.func` is slower"
)
_unwrapped = _private(
    "torch", "_C._functorch.get_unwrapped", None, "`torch.func` is slower"
)
_is_batched = _private(
    "torch", "_C._functorch.is_batchedtensor", lambda _: False, "`jvp` of `vmap` fails"
)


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
    if not _counts_levels or forward_ad._current_level >= 0 or is_under_torch_func():
        return True
    return torch.compiler.is_compiling() and _is_in_a_compiled_dual_level()


def is_intercepted() -> bool:
    """Whether a tracer stands between the operators and their tensors."""
    return _dispatch_modes() > 0 or torch.compiler.is_compiling() or is_jit_tracing()


def keeps_only_operators() -> bool:
    """Whether a graph is being made that cannot hold an `autograd.Function`."""
    return torch.compiler.is_exporting() or is_jit_tracing()


def is_recorded() -> bool:
    """Whether `make_fx` records the operators, for a graph that keeps no backward pass."""
    return (
        _dispatch_modes() > 0 and not torch.compiler.is_compiling() and bool(_proxy_mode())
    )


def is_eager() -> bool:
    """Whether nothing transforms, traces or watches the operators. A default device may."""
    if is_intercepted() or is_transformed():
        return False
    return not _function_modes() or all(
        type(mode) is _DeviceContext for mode in _function_mode_stack()
    )


def requires_grad_at_any_level(x: Tensor) -> bool:
    """`torch.func` wraps a tensor for each transformation, and shows the last alone."""
    if not (_is_wrapped and _unwrapped):
        return x.requires_grad or (is_under_torch_func() and x.is_floating_point())
    while not x.requires_grad and _is_wrapped(x):
        x = _unwrapped(x)
    return x.requires_grad


def are_seen_to_be_finite(xs: Iterable[Tensor]) -> bool:
    """False too where looking would wait for a device, or where there is nothing to see."""
    if is_intercepted() or not (_is_wrapped and _unwrapped and untransformed):
        return False
    with untransformed():
        for x in xs:
            while _is_wrapped(x):
                x = _unwrapped(x)
            is_plain = x.is_cpu and type(x) in (Tensor, torch.nn.Parameter)
            if not (is_plain and cmath.isfinite(x.detach().sum().item())):
                return False
    return True


def primal_of(x: Tensor) -> Tensor:
    """`x` without its tangent at the innermost level of forward mode."""
    if _is_batched(x):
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
