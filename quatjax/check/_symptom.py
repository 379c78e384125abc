"""A failure, with what it takes to make it happen again."""

from typing import NamedTuple

from quatjax._api.host import Floats
from quatjax.check._report import Finding
from quatjax.check._subject import Subject


class Symptom(NamedTuple):
    """The one number that is wrong: a derivative of `row @ result` along `direction`."""

    subject: Subject
    """At the input, and in the precision, at which it failed."""
    mode: str
    order: int
    """0 if the value is not finite."""
    direction: Floats
    row: Floats
    step: float = 0.0
    """The function is smooth this far along the direction."""
    gap: float = float("nan")
    """The derivative less the right one."""
    pattern: str | None = None
    """How they differ, if that can be said."""
    is_from_rounding: bool = False
    """Whether the derivative is right in float64."""


class Failure(NamedTuple):
    finding: Finding
    """It has no sources yet."""
    evidence: Symptom | Exception | None = None
