"""What the entry points do with a subject, whichever framework it is in."""

import math
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quatjax._api.arguments import FLAG, require_option
from quatjax._api.host import Floats
from quatjax.check._compare import Comparison, quoted
from quatjax.check._hard_inputs import Kind, hard_inputs
from quatjax.check._probe import Probe
from quatjax.check._reference import Tolerance
from quatjax.check._report import Finding, Report
from quatjax.check._subject import Subject, UnfitError

_GIVEN = "the given input"


def _tolerance(function: str, atol: float, rtol: float) -> Tolerance:
    for name, value in (("atol", atol), ("rtol", rtol)):
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(
                f"{function}: `{name}` must be a number from 0 up, got {value!r}"
            )
    return Tolerance(float(atol), float(rtol))


def _report(parts: Sequence[Comparison | Report], first: str = _GIVEN) -> Report:
    failures = tuple(x for c in parts for x in c.failures)
    measurements = tuple(x for c in parts for x in c.measurements)
    if not measurements and not failures:
        failures = (Finding(first, "nothing could be checked: the value is not finite"),)
    return Report(failures, tuple(x for c in parts for x in c.notes), measurements)


def _compared(
    subject: Subject, order: int, tolerance: Tolerance, *place: Any
) -> Comparison:
    with np.errstate(all="ignore"):
        comparison = Comparison(Probe(subject), tolerance, *place)
        if comparison.is_defined():
            comparison.check_derivatives(order)
    return comparison


def at_given_input(subject: Subject, order: int, atol: float, rtol: float) -> Report:
    require_option("check.gradients", "order", order, (1, 2))
    tolerance = _tolerance("check.gradients", atol, rtol)
    return _report([_compared(subject, order, tolerance, _GIVEN)])


def at_hard_inputs(
    subject_at: Callable[[Floats], Any],
    kind: Kind,
    order: int,
    atol: float,
    rtol: float,
    progress: bool,
) -> Report:
    name = "check.sweep"
    inputs, tolerance = list(hard_inputs(name, kind)), _tolerance(name, atol, rtol)
    require_option(name, "order", order, (1, 2))
    require_option(name, "progress", progress, FLAG)
    parts: list[Comparison | Report] = []
    subject = None
    for count, (value, where, angle) in enumerate(inputs, 1):
        try:
            subject = subject.at(value) if subject else subject_at(value)
            parts.append(_compared(subject, order, tolerance, where, angle))
        except UnfitError:
            raise
        except Exception as error:  # the user's function may raise anything
            finding = Finding(where, f"the function raised {quoted(error)}", angle=angle)
            parts.append(Report((finding,), (), ()))
        if progress:
            verdict = "FAILED" if parts[-1].failures else "ok"
            print(f"{count}/{len(inputs)} {where}: {verdict}", file=sys.stderr, flush=True)
    return _report(parts, inputs[0].where)


def against_matrix(subject: Subject, matrix: Floats, atol: float, rtol: float) -> Report:
    tolerance = _tolerance("check.jacobian", atol, rtol)
    shape = sum(block.size for block in subject.outputs), len(subject.sizes)
    is_transposed = matrix.shape == shape[::-1] != shape and min(shape) > 1
    with np.errstate(all="ignore"):
        comparison = Comparison(Probe(subject, whole=True), tolerance, _GIVEN)
        if is_transposed or matrix.size != shape[0] * shape[1]:
            hint = ": transposed" * is_transposed
            comparison.fail(
                f"the Jacobian must have shape {shape}, got {matrix.shape}{hint}"
            )
        elif comparison.is_defined():
            comparison.check_jacobian(matrix.reshape(shape))
    return _report([comparison])


def require_ok(report: Report) -> None:
    __tracebackhide__ = True
    if not report:
        raise AssertionError(str(report))
