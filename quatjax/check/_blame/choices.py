"""The branch, clamp or stopped gradient that makes a finite derivative wrong.

Automatic differentiation holds each choice as it was made at the input, while finite
differences let it change. So hold the choices of one line in the finite differences too:
if they then give the wrong derivative, that line is the cause.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quatjax.check._blame.runs import Blame, Run, Runs
from quatjax.check._differences import quotients
from quatjax.check._sites import Site
from quatjax.check._tape import Arrays, Operation, Role, Tape, TooLongError

_MOST_SUSPECTS = 40
_EXPLAINED, _FELT = 0.25, 2e-3  # of the gap: what may be left of it, and the least effect
_KINKED = Role.CLAMP, Role.KINK
_BRANCH = "the branch that is taken here has other derivatives than the function around it"
_CAUSES = {
    Role.STOP: "`{}` passes a value on without its derivative",
    Role.CLAMP: "`{}` is at its bound here, though the function around it is smooth",
    Role.KINK: "`{}` has a kink here, though the function around it is smooth",
    Role.DECISION: "`{}` has no slope, though the function around it has",
    Role.SELECT: _BRANCH,
}


def _shapes(operation: Operation) -> list[tuple[int, ...]]:
    return [x.shape for x in (*operation.inputs, *operation.outputs)]


def _floats_made(operation: Operation) -> int:
    return sum(x.size for x in operation.outputs if x.dtype.kind == "f")


def _as_chosen(was: Operation, now: Operation) -> Arrays:
    """The outputs of `now`, if it had to choose as it did at the input."""
    if now.is_a_where:
        return [np.where(was.inputs[0], now.inputs[2], now.inputs[1])]
    if now.role in (Role.STOP, Role.DECISION):
        return was.outputs
    (chosen, *_), (result, *others) = was.outputs, now.outputs
    if now.role is Role.KINK:
        return [np.where(chosen == 0, 0, result), *others]
    for before, after in zip(was.inputs, now.inputs, strict=True):
        result = np.where(before == chosen, after, result)
    return [result, *others]


class _Trial(NamedTuple):
    """What comes of holding the choices at one site."""

    choice: Operation
    """The first of them that goes another way a step aside, as it went at the input."""
    share: float
    """Of the gap."""
    branch: list[Site]
    """The lines that only run, or only have data, if it is held."""


class _Choices:
    def __init__(self, runs: Runs, stays_on_its_branch: bool) -> None:
        self._runs, self._tape = runs, runs.centre.tape
        self._at_the_input = {x.key: x for x in self._tape.operations}
        self._stays = stays_on_its_branch
        self._sides = self._sides_holding(None) if stays_on_its_branch else runs.sides

    def _sides_holding(self, choice: Operation | None) -> Sequence[Run]:
        def alter(now: Operation) -> Arrays | None:
            is_tried = choice and (now.site, now.role) == (choice.site, choice.role)
            is_a_branch = self._stays and now.is_a_comparison
            return self._held(now) if is_tried or is_a_branch else None

        step = self._runs.symptom.step
        return [self._runs.value_at(x, alter) for x in (step, -step)]

    def _held(self, now: Operation) -> Arrays | None:
        was = self._at_the_input.get(now.key)
        return _as_chosen(was, now) if was and _shapes(was) == _shapes(now) else None

    @functools.cached_property
    def changing(self) -> list[Operation]:
        """One choice for each site at which some go another way a step aside."""
        keys = {
            now.key
            for side in self._sides
            for now in side.tape.operations
            if now.role in _CAUSES and now.site.is_the_users
            if not all(map(np.array_equal, self._held(now) or (), now.outputs))
        }
        firsts: dict[tuple[Site, Role], Operation] = {}
        for x in self._tape.operations:
            if x.key in keys:
                firsts.setdefault((x.site, x.role), x)
        return list(firsts.values())[:_MOST_SUSPECTS]

    def _quotient(self, sides: Sequence[Run]) -> float:
        values = np.array([[x.result] for x in (*sides, self._runs.centre)])
        step, order = np.array(self._runs.symptom.step), self._runs.symptom.order
        return quotients(values[0], values[1], values[2], step, order).item()

    def tried(self, choice: Operation) -> _Trial:
        try:
            held = self._sides_holding(choice)
        except TooLongError:
            raise
        except Exception:  # the user's function cannot go this way there
            return _Trial(choice, 0.0, [])
        effect = self._quotient(held) - self._quotient(self._sides)
        share = effect / self._runs.symptom.gap
        pairs = zip(held, self._sides, strict=True)
        branch = {x.frames: x for a, b in pairs for x in _with_more_data(a.tape, b.tape)}
        return _Trial(choice, float(np.nan_to_num(share)), list(branch.values()))

    def _taken(self, where: Operation) -> Sequence[int]:
        """The places that wrote the branch which it takes here, and not a step aside."""
        for now in (x for side in self._sides for x in side.tape.operations):
            if now.key == where.key and _shapes(now) == _shapes(where):
                for taken in where.inputs[0][where.inputs[0] != now.inputs[0]]:
                    return where.writers[1 + int(taken)]
        return ()

    def _first_reader(self, site: Site) -> list[Site]:
        after = (self._tape.operations[k] for k in sorted(self._tape.downstream_of(site)))
        readers = [x.site for x in after if _floats_made(x)]
        return [x for x in readers if x.frames != site.frames][:1]

    def blame(self, trials: Sequence[_Trial]) -> Blame | None:
        """The first is the likeliest. Each has other lines that are part of its choice."""
        if not trials:
            return None
        (choice, _, branch), others = trials[0], [x.choice.site for x in trials[1:]]
        if choice.is_a_where:
            related = self._tape.sites_of([*self._taken(choice), *choice.writers[0]])
            return Blame(_BRANCH, [choice.site, *related, *others])
        if branch:
            tests = [x.choice.site for x in trials if x.choice.is_a_comparison]
            return Blame(_BRANCH, [branch[-1], *(tests[::-1] or [choice.site]), *branch])
        cause = _BRANCH if choice.is_a_comparison else _CAUSES[choice.role]
        sites = [choice.site, *others[-1:]]
        if choice.role in _KINKED:  # the slopes at two kinks may have to fit each other
            sites += [x.site for x in self.changing if x.role in _KINKED]
        if choice.role is not Role.STOP:
            sites += self._first_reader(choice.site)
        return Blame(cause.format(choice.site.operator), sites + others)


def _data(operation: Operation) -> int:
    """The floats that it makes, and the entries that its masks let through."""
    masks = [x for x in operation.inputs if x.dtype == bool]
    made = _floats_made(operation)
    return made and made + sum(map(np.count_nonzero, masks))


def _with_more_data(tape: Tape, other: Tape) -> list[Site]:
    data = {x.key: _data(x) for x in other.operations}
    return [x.site for x in tape.operations if _data(x) > data.get(x.key, 0)]


def _explaining(trials: Sequence[_Trial]) -> list[_Trial]:
    """The last is the likeliest, for an earlier one may only feed its condition."""
    whole = [x for x in reversed(trials) if abs(x.share - 1) < _EXPLAINED]
    if whole and whole[0].choice.role is Role.STOP:  # then the first has stopped it
        return [x for x in reversed(whole) if x.choice.role is Role.STOP]
    return whole


def _inside_the_branch(runs: Runs) -> Blame | None:
    """A narrow branch may have the right values, and a wrong choice of its own."""
    try:
        choices = _Choices(runs, stays_on_its_branch=True)
    except Exception:  # the user's function cannot go this way there
        return None
    return choices.blame(_explaining([choices.tried(x) for x in choices.changing]))


def wrong_choices(runs: Runs) -> tuple[Blame | None, Blame | None]:
    """The choices that explain the gap, and those that only have a part in it."""
    choices = _Choices(runs, stays_on_its_branch=False)
    trials = [choices.tried(x) for x in choices.changing]
    whole = choices.blame(_explaining(trials))
    if whole is None and any(x.is_a_comparison for x in choices.changing):
        whole = _inside_the_branch(runs)
    partial = [x for x in trials if abs(x.share) > _FELT]
    return whole, choices.blame(sorted(partial, key=lambda x: abs(x.share - 1)))
