"""A head's linear layer, which autocast and TF32 do not round, nor padding spoil."""

from typing import Any, cast

import torch
from torch import Tensor

from quatjax._api.arguments import Argument, checked_batch
from quatjax._api.masked_product import masked_product
from quatjax._backends.torch.private import (
    are_seen_to_be_finite,
    is_intercepted,
    keeps_only_operators,
)
from quatjax.torch._products import (
    by_terms,
    can_be_cut,
    is_rounded,
    product,
    without_autocast,
)


def _weight_gradient(cotangent: Tensor, features: Tensor, void: Tensor) -> Tensor:
    cotangent = cotangent + torch.where(cotangent == 0, 0, void)
    if not are_seen_to_be_finite([void]):
        features = features.nan_to_num(0, 0, 0)
    return product(cotangent.T, features)


class _Layer(torch.autograd.Function):
    """`masked_product` for plain autograd, without its passes over the features."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor) -> Tensor:
        result = product(features, weight.T)
        ctx.save_for_backward(features, weight, result[:, :1] * 0)  # NaN for a bad row
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, Tensor | None]:
        features, weight, void = ctx.saved_tensors
        # First, so that its copies of the features are gone before their gradient is made.
        of_weight = (
            _weight_gradient(cotangent, features, void) if ctx.needs_input_grad[1] else None
        )
        return product(cotangent, weight) if ctx.needs_input_grad[0] else None, of_weight


def linear(head: str, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if features.shape[-1:] != weight.shape[-1:]:
        checked_batch(head, "features", features, Argument((weight.shape[-1],)), {})
    dtype = torch.promote_types(features.dtype, weight.dtype)
    features, weight, bias = (x.to(dtype) for x in (features, weight, bias))

    def layer(x: Tensor) -> Tensor:
        if is_rounded(x):
            return by_terms(x, weight.T) + bias
        with without_autocast(x):
            return torch.nn.functional.linear(x, weight, bias)

    if keeps_only_operators() or not (torch.is_grad_enabled() or is_rounded(features)):
        return layer(features)
    if features.is_cpu and not (is_rounded(features) or is_intercepted()):
        raw = layer(features)
        if are_seen_to_be_finite([raw]):
            return raw
    if can_be_cut(features, weight):
        rows = features.reshape(-1, features.shape[-1])
        found: Tensor = _Layer.apply(rows, weight)  # type: ignore[no-untyped-call]
        return found.reshape(*features.shape[:-1], len(bias)) + bias
    return cast(Tensor, masked_product(cast(Any, layer), cast(Any, features)))
