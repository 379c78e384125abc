"""What the entry points do with a subject, whichever framework it is in."""

from collections.abc import Callable
from typing import Any

from quatjax._ground.host import Floats
from quatjax.check._compare import check_points
from quatjax.check._hard_inputs import Kind, hard_inputs
from quatjax.check._report import Report
from quatjax.check._subject import Subject

GIVEN = "the given input"


def at_given_input(subject: Subject, order: int) -> Report:
    return check_points("check.gradients", order, [(subject, GIVEN, None)])


def at_hard_inputs(subject_at: Callable[[Floats], Any], kind: Kind, order: int) -> Report:
    inputs = list(hard_inputs("check.sweep", kind))
    subject = subject_at(inputs[-1].value)
    return check_points(
        "check.sweep", order, ((subject.at(x.value), x.where, x.angle) for x in inputs)
    )


def require_ok(report: Report) -> None:
    __tracebackhide__ = True
    if not report:
        raise AssertionError(str(report))
