"""Derivatives along a line from function values alone, with error estimates.

The function is sampled on a ladder of halving steps. Each rung gives Richardson
estimates of the first and second derivative, and a residual that says how far the values
are from a polynomial. A rung is smooth if that residual is small beside the function's
variation there, or is only noise. The reference comes from the widest smooth rungs, so
that it sees past a small-angle branch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from quatjax._api.host import Floats

_LEVELS = 4  # steps in one extrapolation
_SPAN = _LEVELS + 1  # steps that one rung reads: it is compared with the next
_SMOOTH = 1e-3
_SAFETY = 8.0


def ladder(direction: Floats, sizes: Floats, eps: float) -> Floats:
    """Steps from about 0.1 down to where rounding would change the direction."""
    moved = direction != 0
    reach = sizes[moved] / np.abs(direction[moved])
    finest = max(64 * eps * reach.max(), 1e-14 * min(1, reach[reach > 0].min(initial=1)))
    top = 0.1372 if eps < 1e-10 else 0.5488  # no period or threshold divides these
    count = math.ceil(math.log2(top / finest))
    return top * 0.5 ** np.arange(np.clip(count, _SPAN + 2, 250))


def quotients(
    ahead: Floats, behind: Floats, centre: Floats, steps: Floats, order: int
) -> Floats:
    if order == 1:
        return (ahead - behind) / (2 * steps)
    return ((ahead - centre) + (behind - centre)) / steps**2


def _extrapolated(table: Floats) -> tuple[Floats, Floats]:
    """Each rung's estimate, and how far it is from its neighbours in the tableau."""
    for level in range(1, _LEVELS):
        coarser, table = table[1:], table[1:] + (table[1:] - table[:-1]) / (4**level - 1)
    doubt = np.maximum(np.abs(np.diff(table, axis=0)), np.abs(table - coarser)[:-1])
    return table[:-1], doubt


def _window_max(x: Floats, width: int) -> Floats:
    result: Floats = sliding_window_view(x, width, axis=0).max(-1)
    return result


class Estimate(NamedTuple):
    value: Floats
    error: Floats


class Line:
    """The reference along one direction. Arrays are `(outputs,)` or `(rungs, outputs)`."""

    def __init__(
        self,
        values: Callable[[Floats], Floats],
        steps: Floats,
        sampled: Floats,
        centre: Floats,
        noises: tuple[Floats, Floats],
        eps: float,
    ) -> None:
        """`values` maps signed distances to results, and gave `sampled` at ±`steps`.

        `noises` are those from rounding the input, and from rounding inside the function.
        """
        rounding, inner = noises
        self._values, self._steps, self._centre = values, steps, centre
        ahead, behind = np.split(sampled, 2)
        h = steps[:, None]
        estimates, doubts = zip(
            *(
                _extrapolated(quotients(ahead, behind, centre, h, order))
                for order in (1, 2)
            ),
            strict=True,
        )
        finest = h[_LEVELS:]
        residual = doubts[0] * finest + doubts[1] * finest**2 / 2
        variation = _window_max(
            np.maximum(np.abs(ahead - centre), np.abs(behind - centre)), _SPAN
        )

        # Noise from inside the function shows as a floor under the residuals.
        lasting = _window_max(residual, 3)
        floor = np.where(lasting > 0, lasting, np.inf).min(0)
        floor = np.where(np.isfinite(floor), floor, 0)
        widest = np.fmax.reduce(variation[:1], initial=0)
        jumps = (floor > _SMOOTH * widest) & (floor > 1e4 * eps)
        # A result that varies by less than the others' rounding is that rounding.
        is_rounding = widest < 16 * eps * widest.max() / steps[0]
        floor = np.where(is_rounding, np.fmax(floor, widest + eps * widest.max()), floor)
        rounding = np.minimum(rounding, 1e-5 * widest)  # beside a pole it would hide all
        floor = np.maximum(np.where(jumps, 0, floor), inner)
        noise = eps * (np.abs(centre) + variation) + rounding + floor
        self.noise: Floats = eps * np.abs(centre) + floor
        self.jumps: NDArray[np.bool_] = jumps & ~is_rounding
        """Whether the value at the input is not the limit of those beside it."""
        self.variation: Floats = widest
        """How far the value moves over the widest step."""
        self._smooth = residual <= _SMOOTH * variation / 2**_LEVELS + 4 * noise
        self._rungs = [
            Estimate(estimate, _SAFETY * order**2 * (residual + noise) / finest**order)
            for order, estimate in enumerate(estimates, 1)
        ]

        first = self._smooth.argmax(0)
        below = np.arange(len(residual))[:, None] >= first
        self._run = below & (np.cumsum(below & ~self._smooth, 0) == 0)
        self.estimates = [self._best(rungs, self._run) for rungs in self._rungs]
        # A kink looks smooth only once it has sunk into the noise.
        columns = np.arange(len(centre))
        slope = (variation / h[: len(variation)])[np.maximum(first - 1, 0), columns]
        sunk = (first > 0) & (self.estimates[0].error > 0.05 * slope)
        self.kinked: NDArray[np.bool_] = ~self._smooth.any(0) | sunk

    @staticmethod
    def _best(rungs: Estimate, allowed: NDArray[np.bool_]) -> Estimate:
        """The widest allowed rung whose error is near the least, or is negligible."""
        errors = np.where(allowed, rungs.error, np.inf)
        good = errors <= np.maximum(
            4 * errors.min(0), 1e-8 * np.abs(np.nan_to_num(rungs.value))
        )
        chosen = good.argmax(0), np.arange(errors.shape[1])
        return Estimate(rungs.value[chosen], errors[chosen])

    def smooth_step(self, output: int) -> float:
        """A step over which the function is smooth, and which leaves any narrow branch."""
        return float(self._steps[self._smooth[:, output].argmax() + 2])

    def is_fine_structure(self, order: int, output: int, got: float) -> bool:
        """Whether `got` belongs to a narrow, continuous feature that wide steps miss.

        A small-angle branch has its own derivative too, but it ends in a jump.
        """
        value, error = (x[:, output] for x in self._rungs[order - 1])
        outer = self.estimates[order - 1].value[output]
        gap = abs(got - outer)
        agrees = self._smooth[:, output] & (np.abs(value - got) + error < 0.1 * gap)
        if not agrees.any():
            return False

        def quotient(step: float) -> float:
            ahead, behind = self._values(np.array([step, -step]))[:, output]
            return float(
                quotients(ahead, behind, self._centre[output], np.array(step), order)
            )

        narrow = self._steps[agrees.argmax() + _LEVELS]
        wide = self._steps[self._run[:, output].argmax()]
        inside = quotient(narrow)
        while wide > narrow * (1 + 1e-6):
            middle = math.sqrt(wide * narrow)
            if abs(quotient(middle) - inside) < 0.3 * gap:
                narrow = middle
            else:
                wide = middle
        return bool(abs(quotient(wide) - quotient(narrow)) < 0.05 * gap)
