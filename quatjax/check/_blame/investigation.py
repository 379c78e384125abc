"""Gives each failure of a check its lines and its cause."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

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
_UNKNOWN = Blame("", [])


def _blame(runs: Runs) -> Blame | None:
    if not math.isfinite(runs.symptom.gap):
        return where_it_began(runs)
    # Rules come first, for what a rule's function chooses is nothing to its derivative.
    if not runs.symptom.is_from_rounding and (rule := wrong_rule(runs)):
        return rule
    whole, partial = wrong_choices(runs)
    return whole or cancelling_sum(runs) or partial or code_in_the_derivative(runs)


def _kind(runs: Runs) -> Hashable:
    """Failures are alike if they show in the same way, on the same branches."""
    x, operations = runs.symptom, runs.centre.tape.operations
    branches = tuple(y.outputs[0].tobytes() for y in operations if y.is_a_comparison)
    return x.mode, x.order, x.is_from_rounding, math.isfinite(x.gap), branches


def _is_the_same(a: Symptom, b: Symptom) -> bool:
    """Whether two modes have the same wrong number at one input."""
    return a.order == b.order and math.isclose(a.gap, b.gap, rel_tol=1e-3)


def _operators_to_replace(runs: Runs, site: Site) -> list[str]:
    """None for a stopped gradient or a wrong rule, which is no fault of the formula."""
    if math.isfinite(runs.symptom.gap) and not runs.symptom.is_from_rounding:
        return []
    tape = runs.centre.tape
    return [x.operator for x in (site, *tape.sites_of(sorted(tape.downstream_of(site))))]


def _with_blame(finding: Finding, symptom: Symptom, blame: Blame) -> Finding:
    if blame.cause and symptom.order:
        causes = [blame.cause, symptom.pattern, blame.advice]
    else:
        causes = [finding.cause, blame.cause, blame.advice]
    text = "; ".join(filter(None, causes))
    return with_sources(dataclasses.replace(finding, cause=text), blame.sites)


class Investigation:
    """One serves all inputs of a sweep, in their order."""

    def __init__(self) -> None:
        self._work = 0
        self._job: str | None = None
        self._here: dict[Hashable, Blame] = {}
        self._at_the_input_before: dict[Hashable, Blame] = {}

    def explained(self, failures: Sequence[Failure]) -> tuple[Finding, ...]:
        """The failures of one input."""
        self._at_the_input_before, self._here = self._here, {}
        found: list[tuple[Symptom, Blame]] = []
        findings = []
        for finding, evidence in failures:
            if isinstance(evidence, Exception):
                finding = with_sources(finding, [site_of_error(evidence)])
            elif evidence:
                known = (blame for x, blame in found if _is_the_same(x, evidence))
                found.append((evidence, next(known, None) or self._blame_for(evidence)))
                finding = _with_blame(finding, *found[-1])
            findings.append(finding)
        return tuple(findings)

    def _blame_for(self, symptom: Symptom) -> Blame:
        if self._job is None:
            self._job = same_job(symptom.subject)
        runs = Runs(symptom)
        try:
            kind = _kind(runs)
            before = self._at_the_input_before.get(kind) if self._work > _PATIENCE else None
            self._here[kind] = before or self._searched(runs)
            return self._here[kind]
        except Exception:  # the failure stands, even if the function cannot be watched
            return _UNKNOWN
        finally:
            self._work += runs.work

    def _searched(self, runs: Runs) -> Blame:
        blame = _blame(runs) or _UNKNOWN
        if not blame.sites or blame.sites[0].is_in_quatjax:
            return blame
        operators = _operators_to_replace(runs, blame.sites[0])
        return blame._replace(advice=advice(self._job, operators))
