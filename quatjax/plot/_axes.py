"""Checks on what a picture is given: its arrays and its axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from quatjax._api.arguments import Argument, as_array, checked_batch
from quatjax._api.host import Floats


def rows_of(function: str, name: str, value: Any, *sizes: int) -> Floats:
    array = np.asarray(as_array(function, name, value), np.float64)
    checked_batch(function, name, array, Argument((sizes,)), {})
    return array.reshape(-1, array.shape[-1])


def space(function: str, ax: Any) -> Any:
    if ax is None:
        return plt.figure().add_subplot(projection="3d")
    if ax.name != "3d":
        raise ValueError(f'{function}: `ax` must have projection="3d", got {ax.name!r}')
    return ax


def plane(function: str, ax: Axes | None, **figure: Any) -> Axes:
    ax = ax or plt.figure(**figure).add_subplot()
    if ax.name != "rectilinear":
        raise ValueError(f"{function}: `ax` must be plain 2D axes, got {ax.name!r}")
    return ax
