"""What the entry points do with a subject, whichever framework it is in."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from quatjax._ground.host import Floats
from quatjax._ground.inputs import require_option
from quatjax.check._compare import Comparison
from quatjax.check._hard_inputs import Kind, hard_inputs
from quatjax.check._probe import Probe
from quatjax.check._report import Finding, Report
from quatjax.check._subject import Subject

_GIVEN = "the given input"


def _report(comparisons: Sequence[Comparison]) -> Report:
    failures = tuple(x for c in comparisons for x in c.failures)
    measurements = tuple(x for c in comparisons for x in c.measurements)
    if not measurements and not failures:
        cause = "nothing could be checked: the value is not finite"
        failures = (Finding(comparisons[0].where, cause),)
    return Report(failures, tuple(x for c in comparisons for x in c.notes), measurements)


def _at_points(
    function: str, order: int, points: Iterable[tuple[Subject, str, float | None]]
) -> Report:
    """Check each (subject, where, angle) up to `order`."""
    require_option(function, "order", order, (1, 2))
    comparisons = []
    with np.errstate(all="ignore"):
        for subject, where, angle in points:
            comparisons.append(Comparison(Probe(subject), where, angle))
            if comparisons[-1].is_defined():
                comparisons[-1].check_derivatives(order)
    return _report(comparisons)


def at_given_input(subject: Subject, order: int) -> Report:
    return _at_points("check.gradients", order, [(subject, _GIVEN, None)])


def at_hard_inputs(subject_at: Callable[[Floats], Any], kind: Kind, order: int) -> Report:
    inputs = list(hard_inputs("check.sweep", kind))
    subject = subject_at(inputs[-1].value)
    points = ((subject.at(x.value), x.where, x.angle) for x in inputs)
    return _at_points("check.sweep", order, points)


def against_matrix(subject: Subject, matrix: Floats) -> Report:
    shape = sum(block.size for block in subject.outputs), len(subject.sizes)
    is_transposed = matrix.shape == shape[::-1] != shape and min(shape) > 1
    with np.errstate(all="ignore"):
        comparison = Comparison(Probe(subject, whole=True), _GIVEN)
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
