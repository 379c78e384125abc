"""Checks on single arguments."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from quatjax._api.arguments import as_array
from quatjax._api.host import require_rows
from quatjax._backends import xp
from quatjax._solver.robust_losses import Loss
from quatjax._solver.row_checks import require_loss


def checked_scale(function: str, loss: Loss, scale: Any, count: int) -> Any:
    """One number as it was given, or an array of `count`."""
    is_one = not isinstance(scale, list | tuple) and not getattr(scale, "ndim", 0)
    require_loss(function, loss, scale if is_one else 1)
    if is_one:
        return scale
    scales = as_array(function, "loss_scale", scale)
    if scales.shape != (count,):
        raise ValueError(
            f"{function}: `loss_scale` must be one number or have shape ({count},), got "
            f"{scales.shape}"
        )
    if not xp.is_traced(scales):
        require_rows(function, "loss_scale", np.asarray(scales) > 0, "positive")
    return scales


def scales_and_trust(scale: Any, count: int) -> tuple[Any, Any]:
    """A finite scale for each residual; and the mask of the infinite ones, or None."""
    library: Any = jnp if xp.is_traced(scale) else np
    scales = library.full(count, library.asarray(scale, float))
    if not np.ndim(scale):
        return scales, None
    return library.where(scales == np.inf, 1, scales), scales == np.inf


def checked_number(function: str, name: str, value: Any, most: float) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
        raise ValueError(
            f"{function}: `{name}` must be a number from 0 to {most:g}, got {value!r}"
        )
    return float(value)


def require_name(function: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise ValueError(
            f"{function}: there is no variable {name!r}, only {', '.join(map(repr, known))}"
        )
