"""The refusal of map coordinates in float32, which holds them to a fraction of a metre."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

_FAR = 1e5  # where floats are a centimetre apart
_OFF_THE_MAP = 1e10  # beyond Earth, even in millimetres
_HARMLESS = 1e-3  # a loss of a millimetre
_POSE_PARTS = {4: (2, 4), 7: (4, 7), 8: (4, 7)}  # where the rotation and the position end


def _are_map_coordinates(points: Any) -> bool:
    """Whether most points lie far from the origin, for how far apart they are."""
    if not (np.abs(points) >= _FAR).any():
        return False
    points = points.reshape(-1, points.shape[-1]).astype(float)
    sizes = np.abs(points).max(1)
    points = points[(sizes > 0) & (sizes < _OFF_THE_MAP)]  # the others are padding
    if not len(points):
        return False
    centre = np.median(points, 0)
    spread = np.median(np.abs(points - centre).max(1))
    if np.abs(centre).max() >= max(_FAR, 10 * spread):
        return True
    # A batch may hold several sites. Then most points are beside the next one.
    sizes, steps = np.abs(points[1:]).max(1), np.abs(np.diff(points, axis=0)).max(1)
    return bool(2 * (sizes >= np.maximum(_FAR, 1000 * steps)).sum() > len(steps))


def _is_rounded(points: Any) -> bool:
    points = points[np.abs(points) < _OFF_THE_MAP].astype(float)
    return bool((np.abs(points - points.astype(np.float32)) > _HARMLESS).any())


def _is_narrowed_map(x: Any, place: Any, dtype: Any) -> bool:
    if not (place and isinstance(x, np.ndarray) and dtype.itemsize < 8):
        return False
    if x.dtype.kind == "f" and x.itemsize < 8:  # the user has cast it
        return False
    try:
        return _are_map_coordinates(x[place])
    except IndexError:  # a wrong shape, which the caller will name
        return False


def _refuse(function: str, subject: str) -> NoReturn:
    raise ValueError(
        f"{function}: {subject} holds map coordinates, which float32 rounds to centimetres "
        "or worse. Subtract an origin first; or compute in float64, with "
        'jax.config.update("jax_enable_x64", True) or float64 tensors and no narrower '
        "argument; or accept the loss, and cast them to float32 yourself"
    )


def likely_place(x: Any) -> Any:
    """The index of the positions in an array of unknown meaning, or None."""
    if not (isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.itemsize >= 8):
        return None
    sizes = np.abs(x)
    if not (sizes >= _FAR).any():
        return None
    columns = x.shape[-1] if x.ndim > 1 else 1
    if columns in (2, 3):
        return np.s_[..., :]
    if x.shape[-2:] in ((3, 4), (4, 4)) and not (sizes[..., :3] >= _FAR).any():
        return np.s_[..., :3, 3]
    if columns in _POSE_PARTS:
        start, end = _POSE_PARTS[columns]
        if not (sizes[..., :start] > 1.001).any():
            return np.s_[..., start:end]
    sizes = sizes[(sizes > 0) & (sizes < _OFF_THE_MAP)]
    is_one_coordinate = sizes.size and 0 < 1000 * np.ptp(sizes) < sizes.min()
    return np.s_[..., None] if is_one_coordinate else None


def host_rows(value: Any, array: Any) -> Any:
    """`array`; or if a list that mixes kinds of array made it, that list's NumPy rows."""
    if isinstance(array, np.ndarray) or not isinstance(value, list | tuple):
        return array
    return np.array([row for row in value if isinstance(row, np.ndarray)])


def require_unrounded(
    function: str, dtype: Any, arguments: Mapping[str, tuple[Any, Any]]
) -> None:
    """Each argument comes with the index of the positions in it, or with None."""
    for name, (x, place) in arguments.items():
        if _is_narrowed_map(x, place, dtype) and _is_rounded(x[place]):
            _refuse(function, f"`{name}`")


def require_unrounded_solution(
    function: str, dtype: Any, name: str, found: Any, inputs: Iterable[Any]
) -> None:
    """For a variable that comes back in `dtype`.

    If it was `found` on the host, only it is rounded. If not, the inputs were too.
    """
    if dtype.itemsize >= 8:
        return
    is_on_host = isinstance(found, np.ndarray)
    if is_on_host and not _is_rounded(found[np.abs(found) >= _FAR]):
        return
    for x in inputs:
        if _is_narrowed_map(x, place := likely_place(x), dtype):
            if is_on_host:
                _refuse(function, f"the solution for `{name}`")
            if _is_rounded(x[place]):
                _refuse(function, "the start or the data")
