"""One input's derivatives, held against the reference."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quatjax._ground.host import Floats
from quatjax._ground.inputs import require_option
from quatjax.check._causes import NOT_FINITE, likely_cause
from quatjax.check._differences import Line, ladder
from quatjax.check._report import Finding, Measurement, Report
from quatjax.check._subject import Subject, entry_name

_MOST_AXES = 64  # larger inputs and results are checked in random combinations
_RELATIVE, _OF_ROW, _OF_ALL = 2e-5, 3e-6, 1e-10
_NO_SUCH_MODE = re.compile(
    "custom_vjp|while_loop|not support|not implemented|once_differentiable|setup_context|"
    "implement the jvp",
    re.I,
)


class Comparison:
    """The reference for one input, and the findings so far."""

    def __init__(
        self,
        subject: Subject,
        where: str,
        angle: float | None = None,
        *,
        whole: bool = False,
    ) -> None:
        """With `whole`, every input and output is checked singly however many there are."""
        self.subject, self.where, self.angle = subject, where, angle
        self.failures: list[Finding] = []
        self.notes: list[Finding] = []
        self.measurements: list[Measurement] = []
        rng = np.random.default_rng(0)
        count, outputs = len(subject.sizes), sum(block.size for block in subject.outputs)
        self._axes = count if whole or count <= _MOST_AXES else 0
        self._is_mixed = outputs > _MOST_AXES and not whole
        self._mixing = rng.normal(size=(16, outputs)) if self._is_mixed else np.eye(outputs)

        # The axes, then two random directions in each input, then two in all together.
        owners = np.repeat(np.arange(len(subject.inputs)), [b.size for b in subject.inputs])
        groups = np.repeat([*np.unique(owners), -1], 2)
        random = rng.uniform(0.3, 1, (len(groups), count)) * rng.choice(
            [-1, 1], (len(groups), count)
        )
        random *= (owners == groups[:, None]) | (groups[:, None] < 0)
        self._scales = np.maximum(subject.sizes, 1)
        self._directions = (
            np.concatenate([np.eye(self._axes, count), random]) * self._scales
        )
        self._groups = np.concatenate([owners[: self._axes], groups])
        self._centre = self._values(np.zeros((1, count)))[0]

    def _values(self, steps: Floats) -> Floats:
        values = self.subject.values(steps)
        return values @ self._mixing.T if self._is_mixed else values

    def is_defined(self) -> bool:
        """Whether the value is finite. If it is not, but has a limit, that is a failure."""
        missing = ~np.isfinite(self._centre)
        if not missing.any():
            return True
        steps = self._directions[self._axes :]
        far, near = (
            self._values(np.concatenate([steps, -steps]) * h)[:, missing]
            for h in (1e-2, 1e-6)
        )
        if (
            np.ptp(near, axis=0) <= 1e-2 * np.ptp(far, axis=0) + 1e-9 * np.abs(near).max(0)
        ).all():
            cause = (
                "the value is not finite, though it has a limit here: an unguarded 0 / 0?"
            )
            self.failures.append(Finding(self.where, cause))
        else:
            self.notes.append(
                Finding(self.where, "the value is not finite: a pole, or not valid input")
            )
        return False

    def _build_reference(self, slopes: Floats) -> None:
        """`slopes` serve only to tell how much noise rounding the input makes."""
        eps, sizes = self.subject.eps, self.subject.sizes
        slopes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        shares = (np.abs(self._directions) * sizes / self._scales**2).max(1)
        rounding = eps * (slopes * shares[:, None])[: self._axes or None].max(0)
        self._lines = [
            Line(
                functools.partial(lambda d, t: self._values(t[:, None] * d), direction),
                ladder(direction, sizes, eps),
                self._centre,
                rounding,
                eps,
            )
            for direction in self._directions
        ]
        self._kinked = np.any([line.kinked for line in self._lines], 0)
        if self._axes:
            self._kinked |= self._is_nonlinear()
        if self._kinked.any():
            cause = "a kink or branch cut here or very near; only finiteness is checked"
            self.notes.append(Finding(self.where, cause))

    def _is_nonlinear(self) -> NDArray[np.bool_]:
        """Where the slopes along lines, each smooth, do not add up to one gradient."""
        slopes, errors = np.array([line.estimates[0] for line in self._lines]).swapaxes(
            0, 1
        )
        shares, axes = self._directions / self._scales, slice(self._axes)
        spread = np.abs(shares) @ (errors[axes] + 0.01 * np.abs(slopes[axes])) + errors
        negligible = _OF_ALL * np.nanmax(np.abs(slopes[:, ~self._kinked]), initial=0)
        found = np.abs(shares @ slopes[axes] - slopes) > spread + negligible
        return np.asarray(found.any(0), bool)

    def _reference(self, order: int) -> tuple[Floats, Floats, float]:
        """`(directions, outputs)` derivatives, their tolerances, their overall size."""
        tables = [
            np.array([line.estimates[k] for line in self._lines]) for k in range(order)
        ]
        tables = [np.where(self._kinked, 0, table) for table in tables]
        expected, error = tables[-1].swapaxes(0, 1)
        sizes = np.max([np.abs(table[:, 0]) for table in tables], 0)
        rows = np.array([sizes[self._groups == group].max(0) for group in self._groups])
        overall = float(sizes.max(initial=0)) or 1.0
        tolerance = (
            error + _RELATIVE * np.abs(expected) + _OF_ROW * rows + _OF_ALL * overall
        )
        return expected, np.where(self._kinked, np.inf, tolerance), overall

    def _fail(
        self, mode: str, order: int, at: tuple[Any, ...], got: Floats, cause: str
    ) -> None:
        direction, output = map(int, at)
        inputs, group = self.subject.inputs, self._groups[direction]
        result = (
            "a mix of the results"
            if self._is_mixed
            else entry_name(self.subject.outputs, output)
        )
        if direction < self._axes:
            along, scale = entry_name(inputs, direction), self._scales[direction] ** order
        else:
            along, scale = (
                f"a direction in {inputs[group].name if group >= 0 else 'all inputs'}",
                1,
            )
        expected = (
            None if self._kinked[output] else float(self._reference(order)[0][at] / scale)
        )
        entry = f"{result} along {along}"
        self.failures.append(
            Finding(self.where, cause, mode, order, entry, expected, float(got[at] / scale))
        )

    def _judge(self, mode: str, order: int, got: Floats) -> float:
        """The error of `got`, for the first directions. A wrong one is recorded."""
        if not np.isfinite(got).all():
            self._fail(
                mode, order, tuple(np.argwhere(~np.isfinite(got))[0]), got, NOT_FINITE
            )
            return np.nan
        expected, tolerance, overall = self._reference(order)
        expected, tolerance = expected[: len(got)], tolerance[: len(got)]
        gaps = np.where(self._kinked, 0, np.abs(got - expected))
        wrong = gaps > tolerance
        for direction, output in np.argwhere(wrong):
            if not self._lines[direction].is_fine_structure(
                order, output, got[direction, output]
            ):
                break
            wrong[direction, output], gaps[direction, output] = False, 0
        if wrong.any():
            on_axes = wrong[: self._axes].any()
            shown = slice(self._axes if on_axes else None)
            worst = np.unravel_index((gaps * wrong)[shown].argmax(), gaps[shown].shape)
            scales = self._scales[:, None] ** order if on_axes else 1
            tables = ((x[shown] / scales).T for x in (got, expected))
            cause = likely_cause(
                next(tables), next(tables), wrong[shown].T, bool(on_axes) and order == 1
            )
            self._fail(mode, order, worst, got, cause)
        return float(gaps.max(initial=0) / overall)

    def _derivatives(self, mode: str, order: int, narrow: bool = False) -> Floats:
        d = self._directions / self._scales if narrow else self._directions
        if order == 1:
            return self.subject.derivatives(mode, [d], self._mixing, narrow)
        pairs = [np.concatenate([d, d[-2:]]), np.concatenate([d, d[:-3:-1]])]
        got = self.subject.derivatives(mode, pairs, self._mixing, narrow)
        # A Hessian's skew part should be 0, and would otherwise go unseen.
        return np.concatenate([got[:-3], [got[-3] + (got[-2] - got[-1])]])

    def _available(self, order: int) -> Iterator[tuple[str, Floats]]:
        for mode in self.subject.modes[order]:
            try:
                yield mode, self._derivatives(mode, order)
            except Exception as error:  # the user's rules may raise anything
                message = f"{type(error).__name__}: {error}".strip().splitlines()[0][:200]
                if isinstance(error, NotImplementedError) or _NO_SUCH_MODE.search(message):
                    self.notes.append(
                        Finding(
                            self.where,
                            f"{mode} is not available at order {order} ({message})",
                        )
                    )
                else:
                    self.failures.append(
                        Finding(self.where, f"{mode} raised {message}", mode, order)
                    )

    def check_derivatives(self, highest: int) -> None:
        found = {order: dict(self._available(order)) for order in range(1, highest + 1)}
        if not found[1]:
            self.failures.append(
                Finding(self.where, "the function has no derivative in any mode")
            )
            return
        self._build_reference(next(iter(found[1].values())))
        for order, by_mode in found.items():
            errors = [self._judge(mode, order, got) for mode, got in by_mode.items()]
            if errors:
                self.measurements.append(
                    Measurement(self.where, self.angle, order, float(np.max(errors)))
                )
        if (
            self.subject.is_narrow
            and not self.failures
            and np.abs(self._centre).max() < 1e18
        ):
            self._check_own_precision(found)

    def _check_own_precision(self, found: dict[int, dict[str, Floats]]) -> None:
        """Underflow and rounding can make a NaN that float64 does not show."""
        for order, by_mode in found.items():
            for mode, wide in by_mode.items():
                if np.abs(wide).max() > 1e18:  # then overflow is no fault
                    return
                if not np.isfinite(
                    got := self._derivatives(mode, order, narrow=True)
                ).all():
                    self._judge(f"{mode} in the input's own precision", order, got)

    def check_jacobian(self, matrix: Floats) -> None:
        got = matrix.T * self._scales[:, None]
        self._build_reference(
            np.concatenate([got, self._directions[self._axes :] @ matrix.T])
        )
        self.measurements.append(
            Measurement(
                self.where, self.angle, 1, self._judge("the given Jacobian", 1, got)
            )
        )


def report(comparisons: Sequence[Comparison]) -> Report:
    failures = [x for c in comparisons for x in c.failures]
    measurements = tuple(x for c in comparisons for x in c.measurements)
    if not measurements and not failures:
        failures = [
            Finding(
                comparisons[0].where, "nothing could be checked: the value is not finite"
            )
        ]
    return Report(
        tuple(failures), tuple(x for c in comparisons for x in c.notes), measurements
    )


def check_points(
    function: str, order: int, points: Iterable[tuple[Subject, str, float | None]]
) -> Report:
    """Check each (subject, where, angle) up to `order`."""
    require_option(function, "order", order, (1, 2))
    comparisons = []
    with np.errstate(all="ignore"):
        for point in points:
            comparisons.append(Comparison(*point))
            if comparisons[-1].is_defined():
                comparisons[-1].check_derivatives(order)
    return report(comparisons)
