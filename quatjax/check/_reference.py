"""What the derivatives at one input should be, and how closely, from values alone."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._ground.host import Floats
from quatjax.check._differences import Line, ladder
from quatjax.check._probe import Probe

_RELATIVE, _OF_ROW, _OF_ALL = 2e-5, 3e-6, 1e-10


def has_a_limit(probe: Probe) -> bool:
    """Whether the results that are not finite at the input settle as it is approached."""
    steps, missing = probe.directions[probe.axes :], ~np.isfinite(probe.centre)
    far, near = (
        probe.values(np.concatenate([steps, -steps]) * h)[:, missing] for h in (1e-2, 1e-6)
    )
    allowed = 1e-2 * np.ptp(far, axis=0) + 1e-9 * np.abs(near).max(0)
    return bool((np.ptp(near, axis=0) <= allowed).all())


class Expected(NamedTuple):
    """The tables are `(directions, outputs)`."""

    derivatives: Floats
    tolerances: Floats
    size: float


class Reference:
    def __init__(self, probe: Probe, slopes: Floats) -> None:
        """`slopes` serve only to tell how much noise rounding the input makes."""
        self._probe, eps, sizes = probe, probe.subject.eps, probe.subject.sizes
        slopes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        factors = (np.abs(probe.directions) * sizes / probe.scales**2).max(1)
        rounding = eps * (slopes * factors[:, None])[: probe.axes or None].max(0)
        self.lines = [
            Line(
                functools.partial(lambda d, t: probe.values(t[:, None] * d), direction),
                ladder(direction, sizes, eps),
                probe.centre,
                rounding,
                eps,
            )
            for direction in probe.directions
        ]
        self.kinked = np.any([line.kinked for line in self.lines], 0)
        """For each output."""
        if probe.axes:
            self.kinked |= self._is_nonlinear()

    def _estimates(self, order: int) -> Floats:
        """The derivatives, then their errors, `(2, directions, outputs)`."""
        return np.array([line.estimates[order - 1] for line in self.lines]).swapaxes(0, 1)

    def _is_nonlinear(self) -> NDArray[np.bool_]:
        """Where the slopes along lines, each smooth, do not add up to one gradient."""
        slopes, errors = self._estimates(1)
        factors, axes = self._probe.directions / self._probe.scales, slice(self._probe.axes)
        spread = np.abs(factors) @ (errors[axes] + 0.01 * np.abs(slopes[axes])) + errors
        negligible = _OF_ALL * np.nanmax(np.abs(slopes[:, ~self.kinked]), initial=0)
        found = np.abs(factors @ slopes[axes] - slopes) > spread + negligible
        return np.asarray(found.any(0), bool)

    def expected(self, order: int) -> Expected:
        tables = [np.where(self.kinked, 0, self._estimates(k + 1)) for k in range(order)]
        (derivatives, error), groups = tables[-1], self._probe.groups
        sizes = np.max([np.abs(table[0]) for table in tables], 0)
        rows = np.array([sizes[groups == group].max(0) for group in groups])
        size = float(sizes.max(initial=0)) or 1.0
        allowed = error + _RELATIVE * np.abs(derivatives) + _OF_ROW * rows + _OF_ALL * size
        return Expected(derivatives, np.where(self.kinked, np.inf, allowed), size)
