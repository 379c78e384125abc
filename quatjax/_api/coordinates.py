"""The warning for map coordinates, which float32 holds only to a fraction of a metre."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from quatjax._api.host import warn

_FAR = 1e5  # where floats are a centimetre apart
_OFF_THE_MAP = 1e10  # beyond Earth, even in millimetres


def _are_map_coordinates(points: Any) -> bool:
    """Whether points lie far from the origin, for how far apart they are."""
    if not (np.abs(points) >= _FAR).any():
        return False
    points = points.reshape(-1, points.shape[-1])
    points = points[(np.abs(points) < _OFF_THE_MAP).all(1)]
    if not len(points):
        return False
    centre = np.median(points, 0)
    spread = np.median(np.abs(points - centre).max(1))
    return bool(np.abs(centre).max() >= max(_FAR, 10 * spread))


def warn_if_narrowed(
    function: str, dtype: Any, arguments: Mapping[str, tuple[Any, Any]]
) -> None:
    """Each argument comes with the index of the positions in it, or with None."""
    for name, (x, place) in arguments.items():
        is_narrowed = isinstance(x, np.ndarray) and x.itemsize == 8 > dtype.itemsize
        try:
            is_lost = place and is_narrowed and _are_map_coordinates(x[place])
        except IndexError:  # a wrong shape, which the caller will name
            return
        if is_lost:
            warn(
                f"{function}: `{name}` holds map coordinates, which float32 rounds to "
                "centimetres or worse. Subtract an origin first, or compute in float64: "
                'with jax.config.update("jax_enable_x64", True), or with float64 tensors'
            )
            return
