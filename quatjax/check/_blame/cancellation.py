"""The sum whose terms cancel, and so take the derivative's digits with them.

Terms often cancel harmlessly. So the sums of one line get an error as large as rounding
gives them, and the line is the cause if the derivative then moves by much of the gap.
"""

import numpy as np

from quatjax._api.host import Floats
from quatjax.check._blame.runs import Blame, Runs
from quatjax.check._sites import Frame, Site
from quatjax.check._tape import Arrays, Operation, Role, Tape

_MOST_SUSPECTS = 12
_FELT = 0.05  # of the gap


def _lost(operation: Operation, eps: float) -> Floats:
    """The rounding error of each entry that has lost a quarter of its digits or more."""
    if operation.role is not Role.SUM or operation.outputs[0].dtype.kind != "f":
        return np.zeros(())
    result = operation.outputs[0]
    terms = np.zeros(result.shape)
    for x in operation.inputs:
        is_entrywise = x.shape in ((), result.shape)
        terms = np.maximum(terms, np.abs(x) if is_entrywise else np.abs(x).max(initial=0))
    return np.where(np.abs(result) < eps**0.25 * terms, eps * terms, 0)


def cancelling(tape: Tape, eps: float) -> dict[tuple[Frame, ...], Site]:
    """The first such sum of each line."""
    found: dict[tuple[Frame, ...], Site] = {}
    for x in tape.operations:
        if x.site.is_the_users and _lost(x, eps).any():
            found.setdefault(x.site.frames, x.site)
    return found


def _effect(runs: Runs, frames: tuple[Frame, ...]) -> float:
    rng, eps = np.random.default_rng(0), runs.symptom.subject.eps

    def alter(now: Operation) -> Arrays | None:
        if now.site.frames != frames or not (error := _lost(now, eps)).any():
            return None
        return [now.outputs[0] + error * rng.uniform(1, 2, error.shape)]

    change = runs.derivative_with(alter).result - runs.derivative.result
    return float(np.nan_to_num(abs(change / runs.symptom.gap)))


def _thresholds(tape: Tape, site: Site) -> list[Site]:
    """The comparison and the `where` that let this line's result through."""
    for place in sorted(tape.downstream_of(site)):
        if (operation := tape.operations[place]).is_a_where:
            return [*tape.sites_of(operation.writers[0]), operation.site]
    return []


def cancelling_sum(runs: Runs) -> Blame | None:
    eps, forward = runs.symptom.subject.eps, runs.centre.tape
    suspects = cancelling(runs.derivative.tape, eps)
    effects = {x: _effect(runs, x) for x in list(suspects)[:_MOST_SUSPECTS]}
    written = cancelling(forward, eps)
    felt = [x for x, effect in effects.items() if effect > _FELT]
    if not felt:
        return None
    felt.sort(key=lambda x: (x not in written, -effects[x]))
    first, *others = ((suspects | written)[x] for x in felt)
    place = "" if first.frames in written else "the derivative of "
    thresholds = _thresholds(forward, first)
    series = "a series up to a larger threshold, or " * bool(thresholds)
    remedy = f"use {series}a form that does not subtract them"
    cause = f"terms cancel in {place}`{first.operator}`: {remedy}"
    return Blame(cause, [first, *others[:1], *thresholds, *others])
