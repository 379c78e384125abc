"""Checks on what a sparse problem is given for each row: numbers, masks and a loss."""

import numbers
from typing import Any

import numpy as np

from quatjax._api.arguments import as_array, require_option
from quatjax._backends import xp
from quatjax._solver.robust_losses import LOSSES, Loss


def require_loss(function: str, loss: Loss, loss_scale: Any) -> None:
    require_option(function, "loss", loss, LOSSES)
    is_scalar = (
        isinstance(loss_scale, numbers.Real) or getattr(loss_scale, "shape", 1) == ()
    )
    if not is_scalar or not (xp.is_traced(loss_scale) or 0 < float(loss_scale) < np.inf):
        raise ValueError(
            f"{function}: `loss_scale` must be a positive number, got {loss_scale!r}"
        )


def row_numbers(function: str, name: str, rows: Any) -> Any:
    rows = as_array(function, name, rows)
    if rows.ndim != 1:
        raise ValueError(f"{function}: `{name}` must have shape (M,), got {rows.shape}")
    if not len(rows):
        return np.zeros(0, int)
    if not np.issubdtype(rows.dtype, np.integer):
        raise TypeError(f"{function}: `{name}` must hold integers, got {rows.dtype}")
    return rows


def require_in_range(function: str, name: str, rows: Any, count: int) -> None:
    if (
        not xp.is_traced(rows)
        and (outside := (np.asarray(rows) < 0) | (np.asarray(rows) >= count)).any()
    ):
        raise ValueError(
            f"{function}: the row numbers of {name!r} must be from 0 to below {count}, got "
            f"{np.asarray(rows)[outside][0]}"
        )


def mask(function: str, name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
    array = as_array(function, name, value)
    if array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(
            f"{function}: `{name}` must be a mask of shape {wanted}, got {array.shape}"
        )
    if not xp.is_traced(array) and not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{function}: `{name}` must be a mask, got values other than 0 and 1"
        )
    return array.astype(bool) if xp.is_traced(array) else np.asarray(array, bool)
