"""The custom rule that is wrong: each is checked alone, on the arguments that it had."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from quatjax.check._blame.runs import Blame, Runs
from quatjax.check._compare import Comparison
from quatjax.check._probe import Probe
from quatjax.check._reference import Tolerance
from quatjax.check._sites import Frame, Site, site_of_result
from quatjax.check._symptom import Symptom
from quatjax.check._tape import Arrays, Operation, Role, RuleCall, Tape

_MOST_CALLS = 3  # of one rule from one line
_NUDGE = 0.01
_CHOICES = Role.STOP, Role.CLAMP, Role.SELECT
_CAUSES = {
    1: "the rule of this `{}` is not its function's derivative",
    2: "the rule of this `{}` is right but has a wrong derivative, as when it uses a value "
    "that was saved without one",
}


def _moving(call: RuleCall, aside: RuleCall | None) -> list[int]:
    """The arguments that depend on the input. A rule need not differentiate the others."""
    return [
        k
        for k, x in enumerate(call.arguments)
        if x.dtype.kind == "f" and not (aside and np.array_equal(x, aside.arguments[k]))
    ]


def _first_wrong_order(symptom: Symptom, call: RuleCall, moving: list[int]) -> int:
    """0 if the rule is right."""

    def function(*arrays: Any) -> Any:
        given = dict(zip(moving, arrays, strict=True))
        return call.function(*(given.get(k, x) for k, x in enumerate(call.arguments)))

    try:
        subject = symptom.subject.of_another(function, [call.arguments[k] for k in moving])
        comparison = Comparison(Probe(subject), Tolerance(), "")
        if comparison.is_defined():
            comparison.check_derivatives(symptom.order)
    except Exception:  # it may need more of its surroundings than its arguments
        return 0
    findings = [x.finding for x in comparison.failures]
    is_wrong = any(x.mode == symptom.mode for x in findings)
    return min(x.order for x in findings if x.order) if is_wrong else 0


def _only_rearranges(operation: Operation) -> bool:
    given = np.concatenate([[0], *(x.ravel() for x in operation.inputs)])
    return all(np.isin(x, given).all() for x in operation.outputs)


def _only_in_the_derivative(runs: Runs) -> list[Site]:
    """Those of rules and hooks: choices, then arithmetic, each from the last back."""
    centre = runs.centre.tape
    forward = {x.site.frames[:1] for x in centre.operations}
    forward |= {x.site.frames[:1] for x in centre.rule_calls}
    found = [
        x
        for x in reversed(runs.derivative.tape.operations)
        if x.site.is_the_users and x.site.frames[:1] not in forward
    ]
    found.sort(
        key=lambda x: (not any(x.writers), x.role not in _CHOICES, _only_rearranges(x))
    )
    return [x.site for x in found]


def _bears_on_the_symptom(runs: Runs, line: Site) -> bool:
    def alter(now: Operation) -> Arrays | None:
        if now.site.frames[:1] != line.frames[:1]:
            return None
        return [
            x + _NUDGE * (1 + abs(x)) if x.dtype.kind == "f" else x for x in now.outputs
        ]

    return runs.derivative_with(alter).result != runs.derivative.result


def _likeliest(runs: Runs, sites: Sequence[Site]) -> list[Site]:
    """Two lines. Those that compute only other arguments' derivatives are passed over."""
    lines: dict[Frame, Site] = {}
    for site in sites:
        lines.setdefault(site.frames[0], site)
    bearing = (x for x in lines.values() if _bears_on_the_symptom(runs, x))
    return list(itertools.islice(bearing, 2))


def _last_line(call: RuleCall) -> list[Site]:
    """It may return None, or its argument as it is, for which no operator runs."""
    end = site_of_result(call.rule, "return")
    return [end._replace(frames=(x, *call.site.frames)) for x in end.frames]


def _lines_of_the_rule(call: RuleCall, in_rules: Sequence[Site]) -> list[Site]:
    frames = call.site.frames
    inside = [x for x in in_rules if x.frames[len(x.frames) - len(frames) :] == frames]
    # One line may call several rules.
    names = {x.frames[0].function for x in _last_line(call)}
    return [x for x in inside if names & {y.function for y in x.frames}] or inside


def _by_rule(tape: Tape) -> dict[Hashable, list[RuleCall]]:
    calls = collections.defaultdict[Hashable, list[RuleCall]](list)
    for call in tape.rule_calls:
        if not call.site.is_in_quatjax:
            calls[call.key].append(call)
    return calls


def wrong_rule(runs: Runs) -> Blame | None:
    if not (here := _by_rule(runs.centre.tape)):
        return None
    ahead, in_rules = _by_rule(runs.sides[0].tape), _only_in_the_derivative(runs)
    for key, calls in here.items():
        lines, end = _lines_of_the_rule(calls[0], in_rules), _last_line(calls[0])
        if not (lines or end):  # it is the framework's own
            continue
        aside = itertools.chain(ahead[key], itertools.repeat(None))
        pairs = zip(calls, map(_moving, calls, aside), strict=True)
        for call, moving in [x for x in pairs if x[1]][:_MOST_CALLS]:
            if order := _first_wrong_order(runs.symptom, call, moving):
                sites = [*_likeliest(runs, lines), *end][:2]
                return Blame(_CAUSES[order].format(call.site.operator), [*sites, call.site])
    return None


def code_in_the_derivative(runs: Runs) -> Blame | None:
    """A hook, or a rule that could not be checked alone."""
    sites = _likeliest(runs, _only_in_the_derivative(runs))
    return Blame("a hook or a custom rule changes the derivative", sites) if sites else None
