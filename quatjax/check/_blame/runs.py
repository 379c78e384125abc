"""The runs that repeat one symptom, operation by operation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quatjax.check._sites import Site
from quatjax.check._symptom import Symptom
from quatjax.check._tape import Alter, Tape, TooLongError

_MOST_WORK = 300_000  # operations in all runs for one symptom


class Blame(NamedTuple):
    cause: str
    sites: Sequence[Site]
    """The likeliest first."""
    advice: str = ""


class Run(NamedTuple):
    result: float
    tape: Tape


class Runs:
    def __init__(self, symptom: Symptom) -> None:
        self.symptom = symptom
        self.work = 0

    def _counted(self, result: float, tape: Tape) -> Run:
        self.work += tape.work
        if self.work > _MOST_WORK:
            raise TooLongError
        return Run(float(result), tape)

    def value_at(self, distance: float, alter: Alter | None = None) -> Run:
        symptom, tape = self.symptom, Tape(alter)
        (values,) = symptom.subject.watched(tape).values(distance * symptom.direction[None])
        return self._counted(
            np.where(symptom.row != 0, symptom.row * values, 0).sum(), tape
        )

    def derivative_with(self, alter: Alter | None) -> Run:
        symptom, tape = self.symptom, Tape(alter)
        directions, rows = [symptom.direction[None]] * symptom.order, symptom.row[None]
        found = symptom.subject.watched(tape).derivatives(symptom.mode, directions, rows)
        return self._counted(found.item(), tape)

    @functools.cached_property
    def centre(self) -> Run:
        """The value at the input."""
        return self.value_at(0)

    @functools.cached_property
    def sides(self) -> tuple[Run, Run]:
        """The values a step ahead and a step behind."""
        return self.value_at(self.symptom.step), self.value_at(-self.symptom.step)

    @functools.cached_property
    def derivative(self) -> Run:
        return self.derivative_with(None)
