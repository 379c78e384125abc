"""Products, and the linear algebra of small matrices."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse.composites.registry import stands_for


@stands_for("addmm", "addmv", "baddbmm")
def _plus_product(
    x: Tensor, a: Tensor, b: Tensor, *, beta: float = 1, alpha: float = 1
) -> Tensor:
    product = a @ b if alpha == 1 else a @ b * alpha
    return product.add(x, alpha=beta) if beta else product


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


@stands_for("addbmm")
def _addbmm(x: Tensor, a: Tensor, b: Tensor, **factors: float) -> Tensor:
    return _plus_product(x, a.movedim(0, 1).flatten(1), b.flatten(0, 1), **factors)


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
        return _solve_triangular(a.mT, b.mT, upper=not upper).mT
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


@stands_for("cholesky_inverse")
def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Any:
    return _cholesky_solve(torch.eye(factor.shape[-1], dtype=factor.dtype), factor, upper)
