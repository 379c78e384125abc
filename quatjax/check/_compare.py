"""One input's derivatives, held against the reference."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.check import _causes as causes
from quatjax.check._own_precision import grossly_wrong, precision_name
from quatjax.check._probe import Probe
from quatjax.check._progress import Announce, silently
from quatjax.check._reference import Reference, Tolerance, has_a_limit
from quatjax.check._report import Finding, Measurement
from quatjax.check._rounding import rounding_of
from quatjax.check._subject import Subject
from quatjax.check._symptom import Failure, Symptom

_NO_SUCH_MODE = re.compile(
    "custom_vjp|while_loop|not support|not implemented|once_differentiable|setup_context|"
    "implement the jvp",
    re.I,
)
_LARGEST = 1e18  # the square of anything larger overflows in float32, which is no fault


def quoted(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".strip().splitlines()[0][:200]


class _Derivatives(NamedTuple):
    subject: Subject
    mode: str
    order: int
    table: Floats
    """`(directions, outputs)`. A Jacobian that is written by hand has only the axes."""


class Comparison:
    """The findings at one input."""

    def __init__(
        self,
        probe: Probe,
        tolerance: Tolerance,
        where: str,
        angle: float | None = None,
        announce: Announce = silently,
    ) -> None:
        self._probe, self._tolerance, self._announce = probe, tolerance, announce
        self._where, self._angle = where, angle
        self.failures: list[Failure] = []
        self.notes: list[Finding] = []
        self._errors: dict[int, list[float]] = {}
        self._missing_modes: list[Exception] = []

    @property
    def measurements(self) -> list[Measurement]:
        return [
            Measurement(self._where, self._angle, order, float(np.max(errors)))
            for order, errors in self._errors.items()
        ]

    @property
    def has_raised(self) -> bool:
        return any(isinstance(x.evidence, Exception) for x in self.failures)

    def fail(
        self, cause: str, *details: Any, evidence: Symptom | Exception | None = None
    ) -> None:
        finding = Finding(self._where, cause, *details, angle=self._angle)
        self.failures.append(Failure(finding, evidence))

    def _note(self, cause: str) -> None:
        self.notes.append(Finding(self._where, cause, angle=self._angle))

    def _measured(self, order: int, error: float) -> None:
        self._errors.setdefault(order, []).append(float(error))

    def is_defined(self) -> bool:
        """Whether the value is finite. If it is not, but has a limit, that is a failure."""
        probe = self._probe
        if np.isfinite(probe.centre).all():
            return True
        if has_a_limit(probe):
            symptom = Symptom(probe.subject, "", 0, probe.directions[-1], probe.mixing[0])
            self.fail(causes.NO_VALUE, evidence=symptom)
        else:
            self._note(causes.POLE)
        return False

    def _compare(self, found: list[_Derivatives], slopes: Floats) -> None:
        """Against a quick reference, and against a thorough one unless all is well."""
        self._announce("finite differences")
        self._reference = Reference(self._probe, slopes, None, is_quick=True)
        if not (
            self._reference.is_sharp(found[-1].order) and all(map(self._agrees, found))
        ):
            self._announce("finite differences with finer steps")
            rounding = rounding_of(self._probe)
            self._reference = Reference(self._probe, slopes, rounding, is_quick=False)
            if rounding:
                self._note(causes.ROUNDED.format(rounding.name))
            if self._reference.is_rough_everywhere() or self._reference.is_drowned():
                self.fail(causes.TOO_ROUGH)
            elif self._reference.kinked.any():
                self._note(causes.KINK)
        for got in filter(self._is_finite, found):
            self._judge(got)

    def _agrees(self, got: _Derivatives) -> bool:
        expected, allowed, _ = self._reference.expected(got.order, self._tolerance)
        count = len(got.table)
        return bool((np.abs(got.table - expected[:count]) <= allowed[:count]).all())

    def _fail_at(
        self, got: _Derivatives, at: tuple[Any, ...], cause: str, pattern: str | None = None
    ) -> None:
        (direction, output), probe = map(int, at), self._probe
        found = float(got.table[at])
        expected = float(
            self._reference.expected(got.order, self._tolerance).derivatives[at]
        )
        is_from_rounding = got.subject is not probe.subject
        symptom = Symptom(
            *(got.subject, got.mode, got.order),
            *(probe.directions[direction], probe.mixing[output]),
            step=self._reference.lines[direction].smooth_step(output),
            gap=found - expected,
            pattern=pattern,
            is_from_rounding=is_from_rounding,
        )
        scale = float(probe.scales[direction]) ** got.order if direction < probe.axes else 1
        self.fail(
            pattern or cause,
            got.mode + f" in {precision_name(got.subject.eps)}" * is_from_rounding,
            got.order,
            probe.entry(direction, output),
            None if self._reference.kinked[output] else expected / scale,
            found / scale,
            evidence=symptom,
        )

    def _is_finite(self, got: _Derivatives) -> bool:
        """If it is not, that is recorded."""
        places = np.argwhere(~np.isfinite(got.table))
        if len(places):
            self._fail_at(got, tuple(places[0]), causes.NOT_FINITE)
            self._measured(got.order, np.nan)
        return not len(places)

    def _worst(self, gaps: Floats, wrong: NDArray[np.bool_]) -> tuple[Any, ...]:
        """Along an axis if one is wrong, for that is easier to read."""
        axes = self._probe.axes
        shown = (gaps * wrong)[: axes if wrong[:axes].any() else None]
        return np.unravel_index(shown.argmax(), shown.shape)

    def _pattern(
        self, got: _Derivatives, expected: Floats, wrong: NDArray[np.bool_]
    ) -> str | None:
        axes = self._probe.axes
        on_axes = bool(wrong[:axes].any())
        shown = slice(axes if on_axes else None)
        scales = self._probe.scales[:, None] ** got.order if on_axes else 1
        found, wanted = ((x[shown] / scales).T for x in (got.table, expected))
        return causes.pattern_of(found, wanted, wrong[shown].T, on_axes and got.order == 1)

    def _judge(self, got: _Derivatives) -> None:
        reference, order, count = self._reference, got.order, len(got.table)
        expected, tolerance, size = reference.expected(order, self._tolerance)
        gaps = np.where(
            np.isinf(tolerance[:count]), 0, np.abs(got.table - expected[:count])
        )
        wrong = gaps > tolerance[:count]
        for direction, output in np.argwhere(wrong):
            line = reference.lines[direction]
            if not line.is_fine_structure(order, output, got.table[direction, output]):
                break
            wrong[direction, output], gaps[direction, output] = False, 0
        if wrong.any():
            pattern = self._pattern(got, expected[:count], wrong)
            self._fail_at(got, self._worst(gaps, wrong), causes.WRONG, pattern)
        # Where the derivative is lost in the reference's noise, the gap is that noise.
        noise = reference.expected(order, Tolerance()).tolerances[:count]
        is_noise = (gaps <= noise) & (noise > 1e-4 * size)
        self._measured(order, np.where(is_noise, 0, gaps).max(initial=0) / size)

    def _available(self, order: int) -> Iterator[_Derivatives]:
        subject = self._probe.subject
        for mode in subject.modes[order]:
            self._announce(f"{mode}, order {order}")
            try:
                yield _Derivatives(
                    subject, mode, order, self._probe.derivatives(mode, order)
                )
            except Exception as error:  # the user's rules may raise anything
                message = quoted(error)
                if isinstance(error, NotImplementedError) or _NO_SUCH_MODE.search(message):
                    self._note(f"{mode} is not available at order {order} ({message})")
                    self._missing_modes.append(error)
                else:
                    self.fail(f"{mode} raised {message}", mode, order, evidence=error)

    def check_derivatives(self, highest: int) -> None:
        found = list(self._available(1))
        if not found:
            if not self.failures:
                cause = "the function has no derivative in any mode"
                self.fail(cause, evidence=self._missing_modes[0])
            return
        found += self._available(2) if highest == 2 else ()
        self._compare(found, found[0].table)
        if self._probe.subject.is_widened and np.abs(self._probe.centre).max() < _LARGEST:
            first_wrong = min((x.finding.order for x in self.failures), default=highest + 1)
            for wide in found:
                if wide.order >= first_wrong or np.abs(wide.table).max() > _LARGEST:
                    break
                self._check_own_precision(wide)

    def _check_own_precision(self, wide: _Derivatives) -> None:
        probe, (subject, mode, order, right) = self._probe, wide
        narrow = subject.narrowed()
        self._announce(f"{mode} in {precision_name(narrow.eps)}, order {order}")
        got = _Derivatives(narrow, mode, order, probe.derivatives(mode, order, narrow))
        if not self._is_finite(got):
            return
        reference, tolerance = self._reference, self._tolerance
        wrong = grossly_wrong(probe, reference, tolerance, mode, order, right, got.table)
        if wrong.any():
            gaps, size = (
                np.abs(got.table - right),
                reference.expected(order, tolerance).size,
            )
            self._fail_at(got, self._worst(gaps, wrong), causes.LOST_DIGITS)
            self._measured(order, gaps[wrong].max() / size)

    def check_jacobian(self, matrix: Floats) -> None:
        probe = self._probe
        on_axes = matrix.T * probe.scales[:, None]
        others = probe.directions[probe.axes :] @ matrix.T
        got = _Derivatives(probe.subject, "the given Jacobian", 1, on_axes)
        self._compare([got], np.concatenate([on_axes, others]))
