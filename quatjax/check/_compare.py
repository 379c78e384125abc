"""One input's derivatives, held against the reference."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from quatjax._api.host import Floats
from quatjax.check._causes import KINK, NOT_FINITE, POLE, ROUNDED, TOO_ROUGH, likely_cause
from quatjax.check._probe import Probe
from quatjax.check._reference import Reference, Tolerance, has_a_limit
from quatjax.check._report import Finding, Measurement
from quatjax.check._rounding import rounding_of

_NO_SUCH_MODE = re.compile(
    "custom_vjp|while_loop|not support|not implemented|once_differentiable|setup_context|"
    "implement the jvp",
    re.I,
)


def quoted(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".strip().splitlines()[0][:200]


class Comparison:
    """The findings at one input."""

    def __init__(
        self, probe: Probe, tolerance: Tolerance, where: str, angle: float | None = None
    ) -> None:
        self._probe, self._tolerance = probe, tolerance
        self.where, self._angle = where, angle
        self.failures: list[Finding] = []
        self.notes: list[Finding] = []
        self.measurements: list[Measurement] = []

    def fail(self, cause: str, *details: Any) -> None:
        self.failures.append(Finding(self.where, cause, *details, angle=self._angle))

    def _note(self, cause: str) -> None:
        self.notes.append(Finding(self.where, cause, angle=self._angle))

    def _measured(self, order: int, errors: list[float]) -> None:
        error = float(np.max(errors))
        self.measurements.append(Measurement(self.where, self._angle, order, error))

    def is_defined(self) -> bool:
        """Whether the value is finite. If it is not, but has a limit, that is a failure."""
        if np.isfinite(self._probe.centre).all():
            return True
        if has_a_limit(self._probe):
            self.fail(
                "the value is not finite, though it has a limit here: an unguarded 0 / 0?"
            )
        else:
            self._note(POLE)
        return False

    def _compare(self, found: dict[int, dict[str, Floats]], slopes: Floats) -> None:
        """Against a quick reference, and against a thorough one unless all is well."""
        self._reference = Reference(self._probe, slopes, None, is_quick=True)
        if self._reference.is_sharp(max(found)) and all(
            self._agrees(order, got) for order in found for got in found[order].values()
        ):
            self._judge_all(found)
            return
        rounding = rounding_of(self._probe)
        self._reference = Reference(self._probe, slopes, rounding, is_quick=False)
        if rounding:
            self._note(ROUNDED.format(rounding.name))
        if self._reference.is_rough_everywhere() or self._reference.is_drowned():
            self.fail(TOO_ROUGH)
        elif self._reference.kinked.any():
            self._note(KINK)
        self._judge_all(found)

    def _agrees(self, order: int, got: Floats) -> bool:
        expected, allowed, _ = self._reference.expected(order, self._tolerance)
        return bool((np.abs(got - expected[: len(got)]) <= allowed[: len(got)]).all())

    def _judge_all(self, found: dict[int, dict[str, Floats]]) -> None:
        for order, by_mode in found.items():
            if errors := [self._judge(mode, order, got) for mode, got in by_mode.items()]:
                self._measured(order, errors)

    def _fail_at(
        self, mode: str, order: int, at: tuple[Any, ...], got: Floats, cause: str
    ) -> None:
        (direction, output), probe = map(int, at), self._probe
        scale = probe.scales[direction] ** order if direction < probe.axes else 1
        table = self._reference.expected(order, self._tolerance).derivatives
        expected = float(table[at] / scale)
        known = None if self._reference.kinked[output] else expected
        entry = probe.entry(direction, output)
        self.fail(cause, mode, order, entry, known, float(got[at] / scale))

    def _judge(self, mode: str, order: int, got: Floats) -> float:
        """The error of `got`, for the first directions. A wrong one is recorded."""
        if not np.isfinite(got).all():
            first = tuple(np.argwhere(~np.isfinite(got))[0])
            self._fail_at(mode, order, first, got, NOT_FINITE)
            return np.nan
        reference, axes = self._reference, self._probe.axes
        expected, tolerance, size = reference.expected(order, self._tolerance)
        expected, tolerance = expected[: len(got)], tolerance[: len(got)]
        gaps = np.where(reference.kinked, 0, np.abs(got - expected))
        wrong = gaps > tolerance
        for direction, output in np.argwhere(wrong):
            line = reference.lines[direction]
            if not line.is_fine_structure(order, output, got[direction, output]):
                break
            wrong[direction, output], gaps[direction, output] = False, 0
        if wrong.any():
            on_axes = bool(wrong[:axes].any())
            shown = slice(axes if on_axes else None)
            worst = np.unravel_index((gaps * wrong)[shown].argmax(), gaps[shown].shape)
            scales = self._probe.scales[:, None] ** order if on_axes else 1
            found, wanted = ((x[shown] / scales).T for x in (got, expected))
            cause = likely_cause(found, wanted, wrong[shown].T, on_axes and order == 1)
            self._fail_at(mode, order, worst, got, cause)
        # Where the derivative is lost in the reference's noise, the gap is that noise.
        noise = reference.expected(order, Tolerance()).tolerances[: len(got)]
        is_noise = (gaps <= noise) & (noise > 1e-4 * size)
        return float(np.where(is_noise, 0, gaps).max(initial=0) / size)

    def _available(self, order: int) -> Iterator[tuple[str, Floats]]:
        for mode in self._probe.subject.modes[order]:
            try:
                yield mode, self._probe.derivatives(mode, order)
            except Exception as error:  # the user's rules may raise anything
                message = quoted(error)
                if isinstance(error, NotImplementedError) or _NO_SUCH_MODE.search(message):
                    self._note(f"{mode} is not available at order {order} ({message})")
                else:
                    self.fail(f"{mode} raised {message}", mode, order)

    def check_derivatives(self, highest: int) -> None:
        found = {order: dict(self._available(order)) for order in range(1, highest + 1)}
        if not found[1]:
            self.fail("the function has no derivative in any mode")
            return
        self._compare(found, next(iter(found[1].values())))
        is_in_range = np.abs(self._probe.centre).max() < 1e18
        if self._probe.subject.is_narrow and is_in_range and not self.failures:
            self._check_own_precision(found)

    def _check_own_precision(self, found: dict[int, dict[str, Floats]]) -> None:
        """Underflow and rounding can make a NaN that float64 does not show."""
        for order, by_mode in found.items():
            for mode, wide in by_mode.items():
                if np.abs(wide).max() > 1e18:  # then overflow is no fault
                    return
                got = self._probe.derivatives(mode, order, narrow=True)
                if not np.isfinite(got).all():
                    self._judge(f"{mode} in the input's own precision", order, got)

    def check_jacobian(self, matrix: Floats) -> None:
        probe = self._probe
        got = matrix.T * probe.scales[:, None]
        others = probe.directions[probe.axes :] @ matrix.T
        self._compare({1: {"the given Jacobian": got}}, np.concatenate([got, others]))
