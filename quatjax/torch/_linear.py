"""A head's linear layer, which autocast and TF32 do not round, nor padding spoil."""

import contextlib
from typing import Any, cast

import torch
from torch import Tensor

from quatjax._api.arguments import Argument, checked_batch
from quatjax._api.masked_product import masked_product
from quatjax._backends.torch.private import (
    are_seen_to_be_finite,
    is_eager,
    is_intercepted,
    keeps_only_operators,
)

_CHUNK = 1 << 18  # numbers that are widened at once: 2 MiB, which stay in the cache


def _without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    device = x.device.type
    has_autocast = torch.amp.autocast_mode.is_autocast_available(device)
    narrows = has_autocast and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if narrows else contextlib.nullcontext()


def _is_rounded(x: Tensor) -> bool:
    """Whether the user lets a matrix product round these factors."""
    settings: Any = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    allows = settings.matmul.fp32_precision not in ("none", "ieee")
    return allows and x.dtype == torch.float32 and x.device.type != "mps"


def _product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b. No setting rounds float64, and in chunks that takes little memory."""
    if not _is_rounded(a):
        with _without_autocast(a):
            return a @ b
    (rows, inner), columns = a.shape, b.shape[1]
    if rows * inner * columns <= _CHUNK:  # then all the terms at once are quicker
        return (a[:, None] * b.T).sum(-1)
    size = max(1, _CHUNK // max(inner if rows >= inner else rows, columns))
    if rows < inner:
        pairs = zip(a.split(size, 1), b.split(size), strict=True)
        total: Any = sum(x.double() @ y.double() for x, y in pairs)
        return total.float()  # type: ignore[no-any-return]
    result, wide = a.new_empty(rows, columns), b.double()
    for start in range(0, rows, size):
        result[start : start + size] = a[start : start + size].double() @ wide
    return result


class _Layer(torch.autograd.Function):
    """`masked_product` for plain autograd, without its passes over the features."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor) -> Tensor:
        result = _product(features, weight.T)
        ctx.save_for_backward(features, weight, result[:, :1] * 0)  # NaN for a bad row
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, Tensor | None]:
        features, weight, void = ctx.saved_tensors
        of_features = _product(cotangent, weight) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return of_features, None
        cotangent = cotangent + torch.where(cotangent == 0, 0, void)
        if not are_seen_to_be_finite([void]):
            features = features.nan_to_num(0, 0, 0)
        return of_features, _product(cotangent.T, features)


def linear(head: str, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if features.shape[-1:] != weight.shape[-1:]:
        checked_batch(head, "features", features, Argument((weight.shape[-1],)), {})
    dtype = torch.promote_types(features.dtype, weight.dtype)
    features, weight, bias = (x.to(dtype) for x in (features, weight, bias))

    def layer(x: Tensor) -> Tensor:
        if _is_rounded(x):  # an output at a time, for all at once take much memory
            return torch.stack([(x * row).sum(-1) for row in weight.unbind()], -1) + bias
        with _without_autocast(x):
            return torch.nn.functional.linear(x, weight, bias)

    if keeps_only_operators() or not (torch.is_grad_enabled() or _is_rounded(features)):
        return layer(features)
    if features.is_cpu and not (_is_rounded(features) or is_intercepted()):
        raw = layer(features)
        if are_seen_to_be_finite([raw]):
            return raw
    if is_eager() and {type(features), type(weight)} <= {Tensor, torch.nn.Parameter}:
        rows = features.reshape(-1, features.shape[-1])
        product: Tensor = _Layer.apply(rows, weight)  # type: ignore[no-untyped-call]
        return product.reshape(*features.shape[:-1], len(bias)) + bias
    return cast(Tensor, masked_product(cast(Any, layer), cast(Any, features)))
