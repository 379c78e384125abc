"""Checks on NumPy arrays of rows, and warnings."""

import inspect
import warnings
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the library the cause was seen."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("quatjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require_rows(
    function: str, name: str, good: NDArray[np.bool_] | np.bool_, what: str = "finite"
) -> None:
    if not good.all():
        raise ValueError(
            f"{function}: `{name}` must be {what}, but row {np.argmin(good)} is not"
        )


def require_poses(function: str, name: str, poses: Floats) -> None:
    good = np.isfinite(poses).all(1) & poses[:, :4].any(1)
    require_rows(function, name, good, "finite with a quaternion that is not zero")
