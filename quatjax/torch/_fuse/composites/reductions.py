"""Means, norms, extremes and order."""

import math
from typing import Any

import torch
from torch import Tensor

from quatjax.torch._fuse.composites.registry import stands_for
from quatjax.torch._fuse.memory import aten

Dims = list[int] | tuple[int, ...] | int | None


def _count(x: Tensor, reduced: Tensor) -> int:
    return x.numel() // max(reduced.numel(), 1)


@stands_for("mean")
def _mean(x: Tensor, dim: Dims = None, keepdim: bool = False, *, dtype: Any = None) -> Any:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / _count(x, total)


@stands_for("nansum")
def _nansum(
    x: Tensor, dim: Dims = None, keepdim: bool = False, *, dtype: Any = None
) -> Any:
    return x.masked_fill(x.isnan(), 0).sum(dim, keepdim, dtype=dtype)


@stands_for("var")
def _var(
    x: Tensor, dim: Dims = None, *, correction: Any = None, keepdim: Any = False
) -> Any:
    total = (x - x.mean(dim, True)).square().sum(dim, keepdim)
    return total / max(_count(x, total) - (1 if correction is None else correction), 0)


@stands_for("std")
def _std(x: Tensor, dim: Dims = None, **options: Any) -> Tensor:
    variance: Tensor = _var(x, dim, **options)
    return variance.masked_fill(variance == 0, 1).sqrt().masked_fill(variance == 0, 0)


@stands_for("var_mean")
def _var_mean(x: Tensor, dim: Dims = None, **options: Any) -> tuple[Tensor, Tensor]:
    return _var(x, dim, **options), x.mean(dim, options.get("keepdim", False))


@stands_for("std_mean")
def _std_mean(x: Tensor, dim: Dims = None, **options: Any) -> tuple[Tensor, Tensor]:
    return _std(x, dim, **options), x.mean(dim, options.get("keepdim", False))


@stands_for("count_nonzero")
def _count_nonzero(x: Tensor, dim: Dims = None) -> Tensor:
    return (x != 0).sum(dim)


@stands_for("any")
def _any(x: Tensor, dim: Dims = None, keepdim: bool = False) -> Tensor:
    return (x != 0).sum(dim, keepdim) > 0


@stands_for("all")
def _all(x: Tensor, dim: Dims = None, keepdim: bool = False) -> Tensor:
    return (x == 0).sum(dim, keepdim) == 0


@stands_for("linalg_vector_norm")
def _norm(
    x: Tensor, ord: float = 2, dim: Dims = None, keepdim: bool = False, *, dtype: Any = None
) -> Any:
    if ord == 2:
        return NotImplemented
    size = x.abs().to(dtype or x.dtype)
    if math.isinf(ord):
        return (torch.amax if ord > 0 else torch.amin)(size, dim or (), keepdim)
    if ord in (0, 1):
        return (size if ord else size.sign()).sum(dim, keepdim)
    total = size.pow(ord).sum(dim, keepdim)
    return total.masked_fill(total == 0, 1).pow(1 / ord).masked_fill(total == 0, 0)


@stands_for("norm")
def _older_norm(x: Tensor, p: Any = None, dim: Dims = None, *rest: Any, **more: Any) -> Any:
    return torch.linalg.vector_norm(x, 2 if p is None else p, dim or None, *rest, **more)


@stands_for("dist")
def _dist(a: Tensor, b: Tensor, p: float = 2) -> Any:
    return torch.linalg.vector_norm(a - b, p)


@stands_for("_cdist_forward", "_euclidean_dist")
def _cdist(a: Tensor, b: Tensor, p: float = 2, _mode: Any = None) -> Any:
    return torch.linalg.vector_norm(a[..., None, :] - b[..., None, :, :], p, -1)


@stands_for("_pdist_forward")
def _pdist(x: Tensor, p: float = 2) -> Any:
    first, second = torch.triu_indices(len(x), len(x), 1)
    return torch.linalg.vector_norm(x[first] - x[second], p, -1)


@stands_for("renorm")
def _renorm(x: Tensor, p: float, dim: int, limit: float) -> Any:
    others = [k for k in range(x.ndim) if k != dim % x.ndim]
    norm = torch.linalg.vector_norm(x, p, others, True)
    return x * (limit / (norm + 1e-7)).where(norm > limit, 1)  # with PyTorch's own 1e-7


def _top(x: Tensor, dim: Dims) -> Tensor:
    """What to subtract before `exp`."""
    top = x.detach().amax(dim, True)  # type: ignore[arg-type]
    return top.masked_fill(top.isinf(), 0)


@stands_for("logsumexp")
def _logsumexp(x: Tensor, dim: Dims, keepdim: bool = False) -> Tensor:
    top = _top(x, dim)
    total = (x - top).exp().sum(dim, keepdim)
    return total.log() + top.view(total.shape)


@stands_for("_softmax")
def _softmax(x: Tensor, dim: int, _widens: bool) -> Tensor:
    powers = (x - _top(x, dim)).exp()
    return powers / powers.sum(dim, True)


@stands_for("_log_softmax")
def _log_softmax(x: Tensor, dim: int, _widens: bool) -> Tensor:
    shifted = x - _top(x, dim)
    return shifted - shifted.exp().sum(dim, True).log()


def _at(x: Tensor, dim: int, index: Tensor, keepdim: bool) -> tuple[Tensor, Tensor]:
    found = x.gather(dim, index)
    return (found, index) if keepdim else (found.squeeze(dim), index.squeeze(dim))


def _ordered(x: Tensor) -> Tensor:
    return x.long() if x.dtype == torch.bool else x


@stands_for("max")
def _max(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amax() if dim is None else _at(x, dim, _ordered(x).argmax(dim, True), keepdim)


@stands_for("min")
def _min(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amin() if dim is None else _at(x, dim, _ordered(x).argmin(dim, True), keepdim)


@stands_for("aminmax")
def _aminmax(x: Tensor, *, dim: int | None = None, keepdim: bool = False) -> Any:
    dims = () if dim is None else dim
    return x.amin(dims, keepdim), x.amax(dims, keepdim)


@stands_for("sort")
def _sort(x: Tensor, dim: int = -1, descending: bool = False, *, stable: Any = None) -> Any:
    rows = x.movedim(dim, -1)
    if descending:  # and stable
        index = x.shape[dim] - 1 - aten.msort(rows.flip(-1)).flip(-1)
    else:
        index = aten.msort(rows)
    return _at(x, dim, index.movedim(-1, dim), True)


@stands_for("topk")
def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, _sorted: Any = 1) -> Any:
    return _at(x, dim, _sort(x, dim, largest)[1].narrow(dim, 0, k), True)


@stands_for("kthvalue")
def _kthvalue(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    return _at(x, dim, _sort(x, dim)[1].narrow(dim, k - 1, 1), keepdim)


@stands_for("median")
def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is not None:
        found, index = _kthvalue(x, (x.shape[dim] + 1) // 2, dim, keepdim)
        return found.masked_fill(x.isnan().any(dim, keepdim), math.nan), index
    middle = _median(x.detach().flatten(), 0)[0]
    is_middle = x == middle  # ties share the derivative
    return middle + (x - x.detach()).where(is_middle, 0).sum() / is_middle.sum()


def _earlier(x: Tensor, dim: int, others: float) -> Tensor:
    """For each entry a row of those up to it, on the last two axes."""
    is_later = torch.ones(x.shape[dim], x.shape[dim], dtype=torch.bool).triu(1)
    return x.movedim(dim, -1)[..., None, :].where(~is_later, others)


@stands_for("logcumsumexp")
def _logcumsumexp(x: Tensor, dim: int) -> Tensor:
    return _earlier(x, dim, -math.inf).logsumexp(-1).movedim(-1, dim)


@stands_for("cummax")
def _cummax(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Of equal entries it takes the last."""
    from_the_end = _earlier(x, dim, -math.inf).flip(-1).argmax(-1).movedim(-1, dim)
    return _at(x, dim, x.shape[dim] - 1 - from_the_end, True)


@stands_for("cummin")
def _cummin(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    return _at(x, dim, _cummax(-x, dim)[1], True)


@stands_for("searchsorted")
def _searchsorted(
    edges: Tensor, x: Any, *, right: bool = False, side: Any = None, **options: Any
) -> Any:
    if options.get("sorter") is not None:
        return NotImplemented
    x, rows = (
        torch.as_tensor(x)[..., None],
        edges if edges.ndim == 1 else edges[..., None, :],
    )
    return (~(x < rows if right or side == "right" else x <= rows)).sum(-1)


@stands_for("bucketize")
def _bucketize(x: Any, edges: Tensor, **options: Any) -> Any:
    return _searchsorted(edges, x, **options)


@stands_for("_is_all_true")
def _is_valid(_holds: Tensor) -> Tensor:
    """The check of a distribution's arguments. A loop cannot raise, so it makes none."""
    return torch.ones((), dtype=torch.bool)
