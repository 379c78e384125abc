"""PyTorch's operators that are written here with its more basic ones.

PyTorch's own decompositions would change some derivatives at kinks. Each function has the
parameters of its operator, and gives `NotImplemented` for a case that is basic itself.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import errors
from quatjax.torch._fuse.memory import aten

Dims = Sequence[int] | int | None
COMPOSITES: dict[str, Callable[..., Any]] = {}
"""By the operator's name."""


def stands_for(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        COMPOSITES.update(dict.fromkeys(names, function))
        return function

    return register


def _count(x: Tensor, reduced: Tensor) -> int:
    return x.numel() // max(reduced.numel(), 1)


# Reductions.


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


for _name, _spread in {"var_mean": _var, "std_mean": _std}.items():
    COMPOSITES[_name] = lambda x, dim=None, _spread=_spread, **options: (
        _spread(x, dim, **options),
        x.mean(dim, options.get("keepdim", False)),
    )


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


# Extremes and order.


def _at(x: Tensor, dim: int, index: Tensor, keepdim: bool) -> tuple[Tensor, Tensor]:
    found = x.gather(dim, index)
    return (found, index) if keepdim else (found.squeeze(dim), index.squeeze(dim))


@stands_for("max")
def _max(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amax() if dim is None else _at(x, dim, (x + 0).argmax(dim, True), keepdim)


@stands_for("min")
def _min(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return x.amin() if dim is None else _at(x, dim, (x + 0).argmin(dim, True), keepdim)


@stands_for("aminmax")
def _aminmax(x: Tensor, *, dim: int | None = None, keepdim: bool = False) -> Any:
    dims = () if dim is None else dim
    return x.amin(dims, keepdim), x.amax(dims, keepdim)


@stands_for("sort")
def sort(x: Tensor, dim: int = -1, descending: bool = False, *, stable: Any = None) -> Any:
    rows = x.movedim(dim, -1)
    if descending:  # and stable
        index = x.shape[dim] - 1 - aten.msort(rows.flip(-1)).flip(-1)
    else:
        index = aten.msort(rows)
    return _at(x, dim, index.movedim(-1, dim), True)


@stands_for("topk")
def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, _sorted: Any = 1) -> Any:
    return _at(x, dim, sort(x, dim, largest)[1].narrow(dim, 0, k), True)


@stands_for("kthvalue")
def _kthvalue(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    return _at(x, dim, sort(x, dim)[1].narrow(dim, k - 1, 1), keepdim)


@stands_for("median")
def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is not None:
        found, index = _kthvalue(x, (x.shape[dim] + 1) // 2, dim, keepdim)
        return found.masked_fill(x.isnan().any(dim, keepdim), math.nan), index
    middle = _median(x.detach().flatten(), 0)[0]
    is_middle = x == middle  # ties share the derivative
    return middle + (x - x.detach()).where(is_middle, 0).sum() / is_middle.sum()


# Products.


def _plus_product(
    x: Tensor, a: Tensor, b: Tensor, *, beta: float = 1, alpha: float = 1
) -> Tensor:
    product = a @ b if alpha == 1 else a @ b * alpha
    return product.add(x, alpha=beta) if beta else product


COMPOSITES.update(dict.fromkeys(("addmm", "addmv", "baddbmm"), _plus_product))


@stands_for("addr")
def _addr(x: Tensor, a: Tensor, b: Tensor, **factors: float) -> Tensor:
    return _plus_product(x, a[:, None], b[None], **factors)


@stands_for("linalg_cross")
def _cross(a: Tensor, b: Tensor, *, dim: int = -1) -> Tensor:
    if a.ndim != b.ndim or (a.shape[dim], b.shape[dim]) != (3, 3):
        raise RuntimeError(
            "linalg.cross: the inputs must have as many axes as each other, and length 3 "
            f"along axis {dim}, got {tuple(a.shape)} and {tuple(b.shape)}"
        )
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


@stands_for("trace")
def _trace(x: Tensor) -> Tensor:
    return x.diagonal().sum()


# Activations and losses.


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
    return _reduced((0.5 * near * near).where(size < delta, delta * (size - 0.5 * delta)), reduction)


@stands_for("smooth_l1_loss")
def _smooth_l1(x: Tensor, target: Tensor, reduction: int = 1, beta: float = 1) -> Tensor:
    if not beta:
        return _reduced((x - target).abs(), reduction)
    return _huber(x, target, reduction, beta) / beta  # type: ignore[no-any-return]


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


# Indices that depend on values, and writes that add.


def _places(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).view(x.shape)


def indexed(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """`aten.index`, by a `gather` along the indexed axes."""
    given = {k: index for k, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise UnfusableError(errors.SHAPE_FROM_VALUES)
    axes, flat = list(given), torch.zeros((), dtype=torch.int64)
    for axis, index in given.items():
        size = x.shape[axis]
        is_inside = (index >= -size) & (index < size) & (flat >= 0)
        flat = (flat * size + index % size).where(is_inside, -1)
    rows = x.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    found = rows.gather(-1, flat.flatten().expand(*rows.shape[:-1], -1))
    found = found.reshape((*rows.shape[:-1], *flat.shape))
    start = axes[0] if axes[-1] - axes[0] < len(axes) else 0  # as in NumPy
    return found.movedim(list(range(-flat.ndim, 0)), list(range(start, start + flat.ndim)))


@stands_for("embedding")
def _embedding(weight: Tensor, index: Tensor, padding: int = -1, *_: Any) -> Tensor:
    rows: Tensor = aten.index(weight, [index])
    return rows if padding < 0 else rows.where((index != padding)[..., None], rows.detach())


def masked_put(x: Tensor, indices: Sequence[Tensor | None], values: Tensor) -> Tensor:
    """`x[mask] = values`, where the values do not depend on how many are chosen."""
    *before, mask = indices
    is_mask = mask is not None and mask.dtype == torch.bool
    if mask is None or not is_mask or any(index is not None for index in before):
        raise UnfusableError("has no loop with an index that depends on values")
    behind = x.ndim - len(before) - mask.ndim
    if math.prod(values.shape[: max(values.ndim - behind, 0)]) != 1:
        raise UnfusableError(errors.SHAPE_FROM_VALUES)
    values = values.reshape(values.shape[max(values.ndim - behind, 0) :])
    return values.to(x.dtype).where(mask.reshape((*mask.shape, *[1] * behind)), x)


def added_at(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`x`, with each value added at a place in its flattened form."""
    is_there = places.reshape(-1, 1) == torch.arange(x.numel())
    parts = values.expand(places.shape).reshape(-1, 1).where(is_there, 0)
    return x + parts.sum(0).view(x.shape)


@stands_for("index_add")
def _index_add(
    x: Tensor, dim: int, index: Tensor, source: Tensor, *, alpha: Any = 1
) -> Any:
    return added_at(x, _places(x).index_select(dim, index), source * alpha)


@stands_for("scatter_add")
def _scatter_add(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return added_at(
        x, _places(x).gather(dim, index), source[tuple(map(slice, index.shape))]
    )


def with_traced_index(name: str, *args: Any) -> Any:
    """An operator that would only rearrange cells, if its index were a constant."""
    x = args[0]
    if name == "index":
        return indexed(*args)
    if name == "index_select":
        return indexed(x, [*[None] * (args[1] % x.ndim), args[2].flatten()])
    if name == "take":
        return indexed(x.flatten(), [args[1]])
    if name == "index_put" and len(args) < 4:
        return masked_put(*args)
    return NotImplemented


@stands_for("index_put")
def _index_put(x: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Any:
    if not accumulate:
        return NotImplemented
    return added_at(x, aten.index(_places(x), indices), values)


# Small matrices.


def _require_square(a: Tensor) -> int:
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise RuntimeError(f"linalg: the input must be square, got {tuple(a.shape)}")
    return a.shape[-1]


def _success(a: Tensor) -> Tensor:
    """A loop cannot raise, so a matrix that fails gives infinities or NaN."""
    return torch.zeros(a.shape[:-2], dtype=torch.int32)


@stands_for("_linalg_det")
def _det(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By minors, so that a singular matrix has its true derivative."""
    size = _require_square(a)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Tensor:
        row = a[..., size - len(columns), :]
        total = row[..., columns[0]] * (minor(columns[1:]) if columns[1:] else 1)
        for k in range(1, len(columns)):
            term = row[..., columns[k]] * minor(columns[:k] + columns[k + 1 :])
            total = total - term if k % 2 else total + term
        return total

    if size > 6:
        raise UnfusableError("has no loop for a matrix of over 6 rows")
    return minor(tuple(range(size))), a.new_empty(0), _success(a)


@stands_for("_linalg_slogdet")
def _slogdet(a: Tensor) -> tuple[Tensor, ...]:
    det, *unused = _det(a)
    return det.sign(), det.abs().log(), *unused


def _substituted(upper: Sequence[Tensor], size: int) -> Tensor:
    """From the rows of a triangular matrix, with the right-hand sides behind them."""
    found: dict[int, Tensor] = {}
    for i in reversed(range(size)):
        rest = upper[i][..., size:]
        for k, x in found.items():
            rest = rest - upper[i][..., k, None] * x
        found[i] = rest / upper[i][..., i, None]
    return torch.stack([found[i] for i in range(size)], -2)


def _beside(a: Tensor, b: Tensor) -> list[Tensor]:
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return list(torch.cat([x.expand(*batch, -1, -1) for x in (a, b)], -1).unbind(-2))


def _solved(a: Tensor, b: Tensor) -> Tensor:
    """Gaussian elimination, with partial pivoting."""
    size, rows = _require_square(a), _beside(a, b)
    for i in range(size):
        for k in range(i + 1, size):
            stays = (rows[i][..., i].abs() >= rows[k][..., i].abs())[..., None]
            rows[i], rows[k] = rows[i].where(stays, rows[k]), rows[k].where(stays, rows[i])
        for k in range(i + 1, size):
            rows[k] = rows[k] - rows[i] * (rows[k][..., i] / rows[i][..., i])[..., None]
    return _substituted(rows, size)


@stands_for("linalg_inv_ex")
def _inv(a: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
    return _solved(a, torch.eye(_require_square(a), dtype=a.dtype)), _success(a)


@stands_for("_linalg_solve_ex")
def _solve(a: Tensor, b: Tensor, *, left: bool = True, **_: Any) -> tuple[Tensor, ...]:
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        found = _solved(a, b[..., None])[..., 0]
    else:
        found = _solved(a, b) if left else _solved(a.mT, b.mT).mT
    return found, a.new_empty(0), _success(a), _success(a)


@stands_for("linalg_solve_triangular")
def _solve_triangular(
    a: Tensor, b: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    size = _require_square(a)
    if unitriangular:
        a = a.masked_fill(torch.eye(size, dtype=torch.bool), 1)
    if not left:
        return _solve_triangular(a.mT, b.mT, upper=not upper).mT  # type: ignore[no-any-return]
    if upper:
        return _substituted(_beside(a, b), size)
    return _substituted(_beside(a.flip(-2, -1), b.flip(-2)), size).flip(-2)


@stands_for("linalg_cholesky_ex")
def _cholesky(a: Tensor, *, upper: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    """It reads one triangle, and like PyTorch's has a symmetric gradient."""
    size, lower = _require_square(a), (a.mT if upper else a).detach().tril()
    step = (a - a.detach()) * 0.5
    rest, columns = lower + step + step.mT, []
    for k in range(size):
        columns.append(rest[..., k] / rest[..., k, k, None].sqrt())
        rest = rest - columns[k][..., None] * columns[k][..., None, :]
    factor = torch.stack(columns, -1).tril()
    return factor.mT if upper else factor, _success(a)


@stands_for("cholesky_solve")
def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Any:
    lower = factor.mT if upper else factor
    return _solve_triangular(lower.mT, _solve_triangular(lower, b, upper=False), upper=True)
