"""What can be said of a failure from its numbers alone, before any line is known."""

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats

NOT_FINITE = "the derivative is NaN or infinite"
NO_VALUE = "the value is not finite, though it has a limit here"
WRONG = "the derivative is not that of the values"
LOST_DIGITS = "the derivative is right in float64, and loses its digits in this precision"
KINK = "a kink or branch cut here or very near; only finiteness is checked"
POLE = "the value is not finite: a pole, or not valid input"
ROUNDED = "the values are rounded to {0}, so only {0}'s digits could be compared"
TOO_ROUGH = (
    "the derivative could not be compared, for the values are too noisy here and nearby: "
    "is the function random, or rounded to very few digits?"
)
_FRAMES = "body and spatial frames swapped (left and right Jacobians)"


def _alike(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max() <= 1e-4 * np.abs(b).max())


def _by_factor(got: Floats, expected: Floats) -> str | None:
    if not expected.any():
        return None
    largest = np.abs(expected).argmax()
    factor = got.flat[largest] / expected.flat[largest]
    if abs(factor) < 1e-4 and np.abs(got).max() < 1e-4 * np.abs(expected).max():
        return "a term is missing"
    if (
        np.abs(got - factor * expected).max()
        > 1e-2 * min(1, abs(factor - 1)) * np.abs(got).max()
    ):
        return None
    for special in (2, 0.5, 4, 0.25):
        if abs(factor / special - 1) < 1e-2:
            size = "large" if special > 1 else "small"
            times = max(special, 1 / special)
            return f"too {size} by a factor of {times:g} (half and full angles mixed?)"
    if abs(factor - 1) < 5e-4:  # it would be shown as 1
        return None
    return "off by sign" if abs(factor + 1) < 1e-2 else f"off by a factor of {factor:.4g}"


def _is_turned(got: Floats, expected: Floats) -> bool:
    """Whether three rows or columns, all or part of a twist's, differ by a rotation."""
    rows = [(got[:6][-3:], expected[:6][-3:])] * (len(got) in (3, 6, 7))
    columns = [(got.T[:3], expected.T[:3])] * (len(got.T) in (3, 6))
    return any(not _alike(a, b) and _alike(a.T @ a, b.T @ b) for a, b in rows + columns)


def pattern_of(
    got: Floats, expected: Floats, wrong: NDArray[np.bool_], is_jacobian: bool
) -> str | None:
    """How `(outputs, directions)` tables differ. Along the axes they are Jacobians."""
    if is_jacobian and not _alike(got, -expected):
        if _alike(got, expected.T):
            return "transposed" + (f", or {_FRAMES}" if len(got) in (3, 6) else "")
        if _is_turned(got, expected) and not _by_factor(got[wrong], expected[wrong]):
            return _FRAMES
    return _by_factor(got[wrong], expected[wrong])
