"""What the entry points do with a subject, whichever framework it is in."""

import contextlib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from quatjax._api.arguments import FLAG, require_option
from quatjax._api.host import Floats
from quatjax.check._blame.investigation import Investigation
from quatjax.check._blame.sources import with_sources
from quatjax.check._compare import Comparison, quoted
from quatjax.check._hard_inputs import HardInput, Kind, hard_inputs
from quatjax.check._probe import Probe
from quatjax.check._progress import Announce, show, silently, stages_shown
from quatjax.check._reference import Tolerance
from quatjax.check._report import Finding, Report
from quatjax.check._sites import site_of_error, site_of_result
from quatjax.check._subject import Subject, UnfitError

_GIVEN = "the given input"
_NEEDS_A_BATCH = "; it runs with a leading batch axis, so pass `batched=True`"

SubjectOf: TypeAlias = Callable[[Callable[[Any], Any], Floats], Subject]
"""From a function of one array, and its input."""


def _tolerance(function: str, atol: float, rtol: float) -> Tolerance:
    for name, value in (("atol", atol), ("rtol", rtol)):
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(
                f"{function}: `{name}` must be a number from 0 up, got {value!r}"
            )
    return Tolerance(float(atol), float(rtol))


def _joined(parts: Sequence[Report], first: str = _GIVEN) -> Report:
    failures = tuple(x for part in parts for x in part.failures)
    measurements = tuple(x for part in parts for x in part.measurements)
    if not measurements and not failures:
        failures = (Finding(first, "nothing could be checked: the value is not finite"),)
    return Report(failures, tuple(x for part in parts for x in part.notes), measurements)


def _compared(subject: Subject, order: int, *settings: Any) -> Comparison:
    comparison = Comparison(Probe(subject), *settings)
    if comparison.is_defined():
        comparison.check_derivatives(order)
    if comparison.has_raised and subject.is_widened:
        # It may be only the derivative that refuses float64.
        with contextlib.suppress(Exception):
            if not (narrow := _compared(subject.narrowed(), order, *settings)).has_raised:
                return narrow
    return comparison


@np.errstate(all="ignore")
def _at_one_input(
    subject: Subject,
    order: int,
    tolerance: Tolerance,
    investigation: Investigation,
    where: str,
    angle: float | None = None,
    announce: Announce = silently,
) -> Report:
    comparison = _compared(subject, order, tolerance, where, angle, announce)
    if comparison.failures:
        announce("the search for the line at fault")
    failures = investigation.explained(comparison.failures)
    return Report(failures, tuple(comparison.notes), tuple(comparison.measurements))


def _verdict(report: Report) -> str:
    return "ok" if report else "FAILED"


def at_given_input(
    make_subject: Callable[[], Subject],
    order: int,
    atol: float,
    rtol: float,
    progress: bool,
) -> Report:
    name = "check.gradients"
    require_option(name, "order", order, (1, 2))
    require_option(name, "progress", progress, FLAG)
    tolerance = _tolerance(name, atol, rtol)
    with stages_shown() if progress else contextlib.nullcontext(silently) as announce:
        part = _at_one_input(
            make_subject(), order, tolerance, Investigation(), _GIVEN, announce=announce
        )
        report = _joined([part])
        announce(_verdict(report))
    return report


def _on_a_batch(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: f(x[None])


def _runs(subject_of: SubjectOf, f: Callable[[Any], Any], value: Floats) -> bool:
    try:
        subject_of(f, value)
    except Exception:  # the user's function may raise anything
        return False
    return True


def _of_an_error(error: Exception, at: HardInput, advice: str) -> Report:
    finding = Finding(
        at.where, f"the function raised {quoted(error)}{advice}", angle=at.angle
    )
    return Report((with_sources(finding, [site_of_error(error)]),), (), ())


def at_hard_inputs(
    subject_of: SubjectOf,
    f: Callable[[Any], Any],
    kind: Kind,
    order: int,
    atol: float,
    rtol: float,
    batched: bool,
    progress: bool,
) -> Report:
    name = "check.sweep"
    inputs, tolerance = list(hard_inputs(name, kind)), _tolerance(name, atol, rtol)
    require_option(name, "order", order, (1, 2))
    require_option(name, "batched", batched, FLAG)
    require_option(name, "progress", progress, FLAG)
    parts, subject, investigation, advice = [], None, Investigation(), ""
    for count, (value, where, angle) in enumerate(inputs, 1):
        try:
            if subject is None:
                subject = subject_of(_on_a_batch(f) if batched else f, value)
            part = _at_one_input(
                subject.at(value), order, tolerance, investigation, where, angle
            )
        except UnfitError:
            raise
        except Exception as error:  # the user's function may raise anything
            if count == 1 and not (subject or batched):
                advice = _NEEDS_A_BATCH * _runs(subject_of, _on_a_batch(f), value)
            part = _of_an_error(error, inputs[count - 1], advice)
        parts.append(part)
        if progress:
            show(f"{count}/{len(inputs)} {where}: {_verdict(part)}")
    return _joined(parts, inputs[0].where)


@np.errstate(all="ignore")
def against_matrix(
    subject: Subject, jacobian: Callable[..., Any], matrix: Floats, atol: float, rtol: float
) -> Report:
    """`jacobian` is the user's function that gave the `matrix`."""
    tolerance = _tolerance("check.jacobian", atol, rtol)
    shape = sum(block.size for block in subject.outputs), len(subject.sizes)
    is_transposed = matrix.shape == shape[::-1] != shape and min(shape) > 1
    comparison = Comparison(Probe(subject, whole=True), tolerance, _GIVEN)
    if is_transposed or matrix.size != shape[0] * shape[1]:
        hint = ": transposed" * is_transposed
        comparison.fail(f"the Jacobian must have shape {shape}, got {matrix.shape}{hint}")
    elif comparison.is_defined():
        comparison.check_jacobian(matrix.reshape(shape))
    # Only the failure of a value comes from `f`.
    site, investigation = site_of_result(jacobian, "Jacobian"), Investigation()
    failures = investigation.explained(
        [x for x in comparison.failures if not x.finding.order]
    )
    failures += tuple(with_sources(x, [site]) for x, _ in comparison.failures if x.order)
    report = Report(failures, tuple(comparison.notes), tuple(comparison.measurements))
    return _joined([report])


def require_ok(report: Report) -> None:
    __tracebackhide__ = True
    if not report:
        raise AssertionError(str(report))
