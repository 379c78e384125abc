"""Activations, normalisations and losses."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse.composites.registry import stands_for


@stands_for("log_sigmoid_forward")
def _log_sigmoid(x: Tensor) -> tuple[Tensor, Tensor]:
    return -functional.softplus(-x, threshold=40), x.new_empty(0)


@stands_for("glu")
def _glu(x: Tensor, dim: int = -1) -> Tensor:
    value, gate = x.chunk(2, dim)
    return value * gate.sigmoid()


@stands_for("native_layer_norm")
def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    dims = tuple(range(-len(shape), 0))
    mean = x.mean(dims, True)
    factor = ((x - mean).square().mean(dims, True) + eps).rsqrt()
    result = (x - mean) * factor * (1 if weight is None else weight)
    return result + (0 if bias is None else bias), mean, factor


@stands_for("native_batch_norm")
def _batch_norm(
    x: Tensor,
    weight: Any,
    bias: Any,
    mean: Any,
    variance: Any,
    training: bool,
    _: Any,
    eps: float,
) -> Any:
    if training:
        raise UnfusableError("has no loop in training mode, where it mixes the elements")
    factor = (variance + eps).rsqrt() * (1 if weight is None else weight)
    result = (x.movedim(1, -1) - mean) * factor + (0 if bias is None else bias)
    return result.movedim(-1, 1), x.new_empty(0), x.new_empty(0)


@stands_for("_weight_norm_interface")
def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    norm = torch.norm_except_dim(direction, 2, dim)
    return direction * (length / norm), norm


def _reduced(loss: Tensor, reduction: int, weight: Tensor | None = None) -> Tensor:
    loss = loss if weight is None else loss * weight
    return (loss, loss.mean(), loss.sum())[reduction]


@stands_for("mse_loss")
def _mse(x: Tensor, target: Tensor, reduction: int = 1) -> Tensor:
    return _reduced((x - target).square(), reduction)


@stands_for("huber_loss")
def _huber(x: Tensor, target: Tensor, reduction: int = 1, delta: float = 1) -> Tensor:
    gap = x - target
    size = gap.abs()
    near = gap.where(size < delta, 0)
    return _reduced(
        (0.5 * near * near).where(size < delta, delta * (size - 0.5 * delta)), reduction
    )


@stands_for("smooth_l1_loss")
def _smooth_l1(x: Tensor, target: Tensor, reduction: int = 1, beta: float = 1) -> Tensor:
    if not beta:
        return _reduced((x - target).abs(), reduction)
    return _huber(x, target, reduction, beta) / beta


@stands_for("soft_margin_loss")
def _soft_margin(x: Tensor, target: Tensor, reduction: int = 1) -> Tensor:
    return _reduced(-functional.logsigmoid(x * target), reduction)


@stands_for("binary_cross_entropy")
def _cross_entropy(
    x: Tensor, target: Tensor, weight: Any = None, reduction: int = 1
) -> Any:
    """PyTorch bounds each logarithm by −100, and the derivative's divisor by 1e-12."""
    held, is_edge = x.detach(), x * (1 - x) < 1e-12
    inside = x.where(~is_edge, held)
    of_one, of_zero = inside.log().clamp(min=-100), (-inside).log1p().clamp(min=-100)
    at_edge = ((x - held) * (held - target) * 1e12).where(is_edge, 0)
    loss = at_edge - target * of_one - (1 - target) * of_zero
    return _reduced(loss, reduction, weight)


@stands_for("binary_cross_entropy_with_logits")
def _cross_entropy_of_logits(
    x: Tensor,
    target: Tensor,
    weight: Any = None,
    pos_weight: Any = None,
    reduction: int = 1,
) -> Tensor:
    factor = 1 if pos_weight is None else (pos_weight - 1) * target + 1
    return _reduced((1 - target) * x - functional.logsigmoid(x) * factor, reduction, weight)


@stands_for("nll_loss_forward")
def _nll(x: Tensor, target: Tensor, weight: Any, reduction: int, ignored: int) -> Any:
    is_used = target != ignored
    label = target.where(is_used, 0)[..., None]
    share = is_used.to(x.dtype)
    if weight is not None:
        share = share * weight.expand_as(x).gather(-1, label)[..., 0]
    loss = -x.gather(-1, label)[..., 0].where(is_used, 0) * share
    return (loss, loss.sum() / share.sum(), loss.sum())[reduction], share.sum()


def gaussian_nll_loss(
    x: Tensor,
    target: Tensor,
    var: Any,
    full: bool = False,
    eps: float = 1e-6,
    reduction: str = "mean",
) -> Tensor:
    """PyTorch's branches on `var`, to raise if that is negative. Here it gives NaN."""
    var = var if isinstance(var, Tensor) else torch.full_like(x, var)
    var = var[..., None] if var.shape == x.shape[:-1] else var
    held = var.detach()
    var = (var - held + held.clamp(min=eps)).where(held >= 0, math.nan)
    loss = (var.log() + (x - target).square() / var + full * math.log(2 * math.pi)) * 0.5
    return _reduced(loss, ("none", "mean", "sum").index(reduction))
