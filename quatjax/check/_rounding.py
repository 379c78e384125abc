"""Whether a function rounds its values inside, as a cast to float32 does, and how much.

High differences of closely spaced values cancel all that is smooth, and leave the noise
(Moré and Wild, Estimating computational noise, 2011). They are taken at ordinary points
beside the input, which may itself be a kink or lie at a threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from quatjax._api.host import Floats
from quatjax.check._probe import Probe
from quatjax.check._subject import BRAIN, HALF, SINGLE

ASIDE = 0.0437  # the distance to an ordinary point; no threshold lies there
# Each is many steps of its type, so that neighbouring values are rounded independently.
_SPACINGS = {SINGLE: 1.37e-5, HALF: 2.9e-3}
_POINTS, _ORDER = 32, 6
# Uneven, for even steps may all land alike between two floats.
_PLACES = np.arange(_POINTS) + 0.5 * (np.arange(_POINTS) ** 2 * math.sqrt(2) % 1)
_NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x
_FAINT = 1e-10  # of a value: float64's own noise, even after some cancellation
_SMALLEST = 1e-3  # of the largest value: a smaller one may be what is left of such values


class Rounding(NamedTuple):
    eps: float
    noise: Floats
    """For each output, a bound on what rounding adds to it."""

    @property
    def name(self) -> str:
        return "float32" if self.eps < HALF else "half precision"


def _differences() -> Floats:
    """A divided difference for each run of places, scaled to keep the size of noise."""
    matrix = np.zeros((_POINTS - _ORDER, _POINTS))
    for k, row in enumerate(matrix):
        run = _PLACES[k : k + _ORDER + 1]
        weights = 1 / (run[:, None] - run + np.eye(len(run))).prod(1)
        row[k : k + len(run)] = weights / np.linalg.norm(weights)
    return matrix


_DIFFERENCES = _differences()


def _noise(values: Floats) -> Floats:
    """The standard deviation of each column. The median ignores a lone jump."""
    median = np.median(np.abs(_DIFFERENCES @ (values - values[0])), 0)
    deviation: Floats = np.nan_to_num(median / _NORMAL_MEDIAN, posinf=0)
    return deviation


def _has_jumps(probe: Probe, at: Floats, output: int, noise: float) -> bool:
    """Whether the roughness outlasts every zoom, as a quick oscillation does not."""
    while abs(at[1] - at[0]) > 1e-13:
        slopes = np.diff(probe.along(at)[:, output]) / np.diff(_PLACES)
        bends = np.abs(np.diff(slopes))
        if not bends.max() > 0.1 * noise:
            return False
        start, _, end = at[bends.argmax() :][:3]
        at = start + (end - start) * (_PLACES / _PLACES[-1])
    return True


def rounding_of(probe: Probe) -> Rounding | None:
    """None if the values have float64's digits."""
    for eps, spacing in reversed(_SPACINGS.items()):
        at = ASIDE + spacing * _PLACES
        sides = probe.along(at), probe.along(-at)
        noises = np.array([_noise(values) for values in sides])
        sizes = np.abs(np.nan_to_num(sides, posinf=0, neginf=0)).max((0, 1))
        shares = noises / (sizes + _SMALLEST * sizes.max() + np.finfo(float).tiny)
        side, output = map(int, np.unravel_index(shares.argmax(), shares.shape))
        # Float32 shows at the wide spacing too, but far below half precision's noise.
        share = shares.max() if eps == SINGLE else noises.max() / (sizes.max() or 1)
        least, line = _FAINT if eps == SINGLE else HALF / 64, -at if side else at
        if share > least and _has_jumps(probe, line, output, noises[side, output]):
            found = eps if eps == SINGLE or share < HALF / 2 else BRAIN
            return Rounding(max(found, probe.subject.eps), 4 * noises.max(0))
    if probe.subject.eps >= SINGLE:
        return Rounding(probe.subject.eps, probe.subject.eps * np.abs(probe.centre))
    return None
