"""The way from a public call into its loop. It runs at every call, so it is kept short."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.protocol import PerElement
from quatjax._backends.torch.fusion.binding import Binding, binding_for
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.torch.fusion.targets import target_for
from quatjax._backends.torch.private import (
    can_hold_a_loop,
    innermost,
    is_eager,
    is_traced_plain_tensor,
    requires_grad_at_any_level,
)

_OPTIONS = frozenset({str, bool, int, type(None)})
_FROM_FLOATS: dict[str, Callable[[Tensor], Tensor]] = {
    "f": lambda x: x,
    "b": Tensor.bool,
    "i": Tensor.long,
    "c": torch.view_as_complex,
}


def _outline_of(x: Any, with_gradients: bool = False) -> tuple[Any, ...] | None:
    """`spec_of` without the strides, for a tensor that is transformed or traced."""
    if not isinstance(x, Tensor) or x.is_conj():
        return None
    if not (spec_of(inner := innermost(x)) or is_traced_plain_tensor(inner)):
        return None
    return (
        x.shape,
        None,
        x.dtype,
        x.device,
        with_gradients and requires_grad_at_any_level(x),
    )


def describer() -> Callable[[Any, bool], tuple[Any, ...] | None] | None:
    """What gives a tensor's spec at present; None if no loop may run at present."""
    return spec_of if is_eager() else _outline_of if can_hold_a_loop() else None


def fuses(x: Tensor) -> bool:
    describe = describer()
    return bool(
        enabled_here.get() and describe and describe(x, False) and target_for(x.device)
    )


def _as_real_tensor(x: Tensor | float, binding: Binding) -> Tensor:
    if isinstance(x, Tensor):
        return torch.view_as_real(x) if x.is_complex() else x
    like = binding.plan.specs[0]
    return torch.scalar_tensor(x, dtype=like.dtype, device=like.device)


def fused(function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    if not (enabled_here.get() and (describe := describer())):
        return None
    values = (*args, *kwargs.values()) if kwargs else args
    with_gradients, has_numbers = torch.is_grad_enabled(), False
    described: list[Any] = []
    for x in values:
        if type(x) in _OPTIONS:
            described.append(x)
        elif type(x) is float:
            described.append(float)
            has_numbers = True
        elif spec := describe(x, with_gradients):
            described.append(spec)
        else:
            return None
    # A tracer's sizes may be symbols, which no cache can hold.
    is_traced = describe is not spec_of and torch.compiler.is_compiling()
    find = binding_for.__wrapped__ if is_traced else binding_for
    if (binding := find(function, tuple(kwargs), *described)) is None:
        return None
    plan, places, kinds, container, is_real = binding
    tensors = [values[k] for k in places]
    if has_numbers or not is_real:
        tensors = [_as_real_tensor(x, binding) for x in tensors]
    results = plan.run(tensors)
    if not is_real:
        results = [_FROM_FLOATS[kind](x) for x, kind in zip(results, kinds, strict=False)]
    if container is None:
        return results[0]
    return getattr(container, "_make", container)(results[: len(kinds)])
