"""What the derivatives at one input should be, and how closely, from values alone."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.check._differences import Line, ladder
from quatjax.check._probe import Probe
from quatjax.check._rounding import ASIDE, Rounding
from quatjax.check._subject import SINGLE

_RELATIVE, _OF_ROW, _OF_ALL = 2e-5, 3e-6, 1e-10
_FARTHER = 17 * ASIDE
_QUICK_STEPS = 10  # down to 3e-4, where most smooth functions have all their digits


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


class Tolerance(NamedTuple):
    """What the user allows in each entry, beside the reference's own error."""

    absolute: float = 0.0
    relative: float = 0.0


class Reference:
    def __init__(
        self, probe: Probe, slopes: Floats, rounding: Rounding | None, *, is_quick: bool
    ) -> None:
        """`slopes` serve only to tell how much noise rounding the input makes.

        A quick one has the widest steps only, and is to be trusted only if it `is_sharp`.
        """
        self._probe, sizes = probe, probe.subject.sizes
        self._eps, inner = rounding or (probe.subject.eps, np.zeros_like(probe.centre))
        self._slopes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        factors = (np.abs(probe.directions) * sizes / probe.scales**2).max(1)
        # Coarser noise has been measured, and is not to be counted twice.
        self._unmeasured = min(self._eps, SINGLE)
        outer = self._unmeasured * (self._slopes * factors[:, None])[
            : probe.axes or None
        ].max(0)
        self._noises = outer, inner
        depth = _QUICK_STEPS if is_quick else None
        self.lines = self._lines(0, probe.centre, probe.directions, depth)
        self.estimates = np.array([x.estimates for x in self.lines]).transpose(1, 2, 0, 3)
        """For each order, derivatives and then errors, each `(directions, outputs)`."""
        self._expected: dict[tuple[int, Tolerance], Expected] = {}
        self.kinked = np.any([line.kinked for line in self.lines], 0)
        """For each output."""
        if probe.axes:
            self.kinked |= self._is_nonlinear()

    def _lines(
        self, origin: Any, centre: Floats, directions: Floats, depth: int | None = None
    ) -> list[Line]:
        def values(direction: Floats, distances: Floats) -> Floats:
            return self._probe.values(origin + distances[:, None] * direction)

        sizes = self._probe.subject.sizes + np.abs(origin)
        ladders = [ladder(x, sizes, self._eps)[:depth] for x in directions]
        steps = [
            np.outer(np.r_[h, -h], x) for h, x in zip(ladders, directions, strict=True)
        ]
        together = self._probe.values(origin + np.concatenate(steps))  # one call is quicker
        sampled = np.split(together, np.cumsum([len(x) for x in steps[:-1]]))
        return [
            Line(
                functools.partial(values, x),
                h,
                found,
                centre,
                self._noises,
                self._unmeasured,
            )
            for x, h, found in zip(directions, ladders, sampled, strict=True)
        ]

    def is_sharp(self, order: int) -> bool:
        """Whether all is smooth, with errors far below the tolerances."""
        tables = self.estimates[:order]
        sizes = np.abs([derivatives for derivatives, _ in tables]).max((0, 1))
        allowed = 0.01 * (_OF_ROW * sizes + _OF_ALL * sizes.max())
        return not self.kinked.any() and all((x <= allowed).all() for _, x in tables)

    def is_rough_everywhere(self) -> bool:
        """Whether what seems a kink is at ordinary points too, and so is none."""
        direction, rough = self._probe.directions[-1], self.kinked
        # Float32 needs wide steps, which may reach the kink from the nearer points.
        farther = [_FARTHER, -_FARTHER] * (self._probe.subject.eps >= SINGLE)
        for distance in (ASIDE, -ASIDE, *farther):
            if rough.any():
                centre = self._probe.along(np.array([distance]))[0]
                (line,) = self._lines(distance * direction, centre, direction[None])
                is_defined = np.isfinite(centre) | (distance in farther)
                rough = rough & line.kinked & is_defined
        return bool(rough.any())

    def is_drowned(self) -> bool:
        """Whether an output that changes has so much noise that no slope would fail."""
        noise = np.max([line.noise for line in self.lines], 0)
        variation = np.max([line.variation for line in self.lines], 0)
        signal = np.maximum(variation, self._slopes.max(0))
        errors = self.estimates[0, 1].min(0)
        # A constant has no slope to lose, if it is known to be one to 1% or to float64.
        may_change = (signal > 30 * noise) | (errors > 0.01)
        is_coarse = noise > 1e3 * np.finfo(float).eps * np.abs(self._probe.centre).max()
        return bool((may_change & is_coarse & (errors > 0.5 * signal) & ~self.kinked).any())

    def _is_nonlinear(self) -> NDArray[np.bool_]:
        """Where the slopes along lines, each smooth, do not add up to one gradient."""
        slopes, errors = self.estimates[0]
        factors, axes = self._probe.directions / self._probe.scales, slice(self._probe.axes)
        spread = np.abs(factors) @ (errors[axes] + 0.01 * np.abs(slopes[axes])) + errors
        negligible = _OF_ALL * np.nanmax(np.abs(slopes[:, ~self.kinked]), initial=0)
        found = np.abs(factors @ slopes[axes] - slopes) > spread + negligible
        return np.asarray(found.any(0), bool)

    def expected(self, order: int, tolerance: Tolerance) -> Expected:
        if (key := (order, tolerance)) not in self._expected:
            self._expected[key] = self._tabulated(*key)
        return self._expected[key]

    def _tabulated(self, order: int, tolerance: Tolerance) -> Expected:
        tables = np.where(self.kinked, 0, self.estimates[:order])
        derivatives, error = tables[-1]
        sizes = np.max([np.abs(table[0]) for table in tables], 0)
        rows = self._probe.largest_by_input(sizes)
        size = float(sizes.max(initial=0)) or 1.0
        of_row = max(_OF_ROW, 8 * self._eps)  # the derivative is rounded as the value is
        allowed = error + _RELATIVE * np.abs(derivatives) + of_row * rows + _OF_ALL * size
        # Along a random direction many entries add up, and so may their errors.
        is_axis = np.arange(len(derivatives))[:, None] < self._probe.axes
        spread = (
            np.abs(self._probe.directions / self._probe.scales).sum(1)[:, None] ** order
        )
        scale = np.where(is_axis, np.abs(derivatives), spread * np.abs(derivatives).max(0))
        allowed += (
            tolerance.absolute * self._probe.gains(order) + tolerance.relative * scale
        )
        # A vector that jumps has no derivative, even if one entry stays as it is.
        jumps = self.kinked & np.array([line.jumps for line in self.lines])
        is_open = self.kinked | (jumps.any() and self._probe.whole_vectors(jumps))
        return Expected(derivatives, np.where(is_open, np.inf, allowed), size)
