"""The way from a public call into its loop. It runs at every call, so it is kept short."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.protocol import PerElement
from quatjax._backends.torch.fusion.autograd import with_gradient
from quatjax._backends.torch.fusion.plans import Plan, plan_for, spec_of
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.torch.fusion.targets import target_for
from quatjax._backends.torch.private import is_eager
from quatjax._compiler.ir import UnfusableError

_OPTIONS = frozenset({str, bool, int, type(None)})
_FROM_FLOATS = {"b": Tensor.bool, "i": Tensor.long, "c": torch.view_as_complex}


def fuses(x: Tensor) -> bool:
    return bool(is_eager() and spec_of(x) and target_for(x.device, enabled_here.get()))


def _as_real_tensor(x: Tensor | float, plan: Plan) -> Tensor:
    if isinstance(x, Tensor):
        return torch.view_as_real(x) if x.is_complex() else x
    return torch.scalar_tensor(x, dtype=plan.specs[0].dtype, device=plan.specs[0].device)


def fused(function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    enabled = enabled_here.get()
    if enabled is False or not is_eager():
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
        elif spec := spec_of(x, with_gradients):
            described.append(spec)
        else:
            return None
    plan = plan_for(function, enabled, tuple(kwargs), *described)
    if plan is None:
        return None
    tensors = [values[k] for k in plan.places]
    if has_numbers or not plan.is_real:
        tensors = [_as_real_tensor(x, plan) for x in tensors]
    try:
        results = (
            with_gradient(plan, *tensors) if plan.has_gradient else plan.launch(tensors)
        )
    except UnfusableError:
        return None
    elements, _, container = plan.results
    if not plan.is_real:
        pairs = zip(results, elements, strict=False)
        results = [x if y.kind == "f" else _FROM_FLOATS[y.kind](x) for x, y in pairs]
    if container is None:
        return results[0]
    return getattr(container, "_make", container)(results[: len(elements)])
