"""Gives each failure of a check its lines and its cause."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from quatjax.check._blame.cancellation import cancelling_sum
from quatjax.check._blame.choices import wrong_choices
from quatjax.check._blame.not_finite import where_it_began
from quatjax.check._blame.replacements import advice, same_job
from quatjax.check._blame.rules import code_in_the_derivative, wrong_rule
from quatjax.check._blame.runs import Blame, Runs
from quatjax.check._blame.sources import with_sources
from quatjax.check._report import Finding
from quatjax.check._sites import Site, site_of_error
from quatjax.check._symptom import Failure, Symptom

_PATIENCE = 20_000  # operations, after which a run of like failures counts as one fault


class _Answer(NamedTuple):
    blame: Blame
    advice: str


def _blame(runs: Runs) -> Blame | None:
    if not math.isfinite(runs.symptom.gap):
        return where_it_began(runs)
    # Rules come first, for what a rule's function chooses is nothing to its derivative.
    if not runs.symptom.is_from_rounding and (rule := wrong_rule(runs)):
        return rule
    whole, partial = wrong_choices(runs)
    return whole or cancelling_sum(runs) or partial or code_in_the_derivative(runs)


def _kind(symptom: Symptom) -> Hashable:
    return symptom.mode, symptom.order, symptom.is_from_rounding, math.isfinite(symptom.gap)


def _is_alike(a: Symptom, b: Symptom) -> bool:
    """Whether two modes have the same wrong number."""
    return a.order == b.order and math.isclose(a.gap, b.gap, rel_tol=1e-3)


class Investigation:
    """One serves all inputs of a sweep, in their order."""

    def __init__(self) -> None:
        self._work = 0
        self._before: dict[Hashable, _Answer] = {}
        self._job: list[str | None] = []  # once it has been asked

    def explained(self, failures: Sequence[Failure]) -> tuple[Finding, ...]:
        """The failures of one input."""
        before = self._before if self._work > _PATIENCE else {}
        found: list[tuple[Symptom, _Answer]] = []
        findings = []
        for finding, evidence in failures:
            if isinstance(evidence, Exception):
                finding = with_sources(finding, [site_of_error(evidence)])
            elif evidence:
                known = [answer for x, answer in found if _is_alike(x, evidence)]
                known += [
                    answer for kind, answer in before.items() if kind == _kind(evidence)
                ]
                found.append((evidence, known[0] if known else self._searched(evidence)))
                finding = _with_answer(finding, *found[-1])
            findings.append(finding)
        self._before = {_kind(symptom): answer for symptom, answer in found}
        return tuple(findings)

    def _searched(self, symptom: Symptom) -> _Answer:
        runs = Runs(symptom)
        try:
            blame = _blame(runs)
        except Exception:  # the failure stands, even if the function cannot be watched
            blame = None
        self._work += runs.work
        if not self._job:
            self._job.append(same_job(symptom.subject))
        if blame and blame.sites[0].is_in_quatjax:
            return _Answer(blame, "")
        # A stopped gradient or a wrong rule is no reason to change the formula.
        is_the_formulas = symptom.is_from_rounding or not math.isfinite(symptom.gap)
        operators = (
            _operators_from(runs, blame.sites[0]) if blame and is_the_formulas else []
        )
        return _Answer(blame or Blame("", []), advice(self._job[0], operators))


def _operators_from(runs: Runs, site: Site) -> list[str]:
    tape = runs.centre.tape
    return [x.operator for x in (site, *tape.sites_of(sorted(tape.downstream_of(site))))]


def _with_answer(finding: Finding, symptom: Symptom, answer: _Answer) -> Finding:
    cause, sites = answer.blame
    causes = [cause, symptom.pattern] if cause and symptom.order else [finding.cause, cause]
    text = "; ".join(filter(None, (*causes, answer.advice)))
    return with_sources(dataclasses.replace(finding, cause=text), sites)
