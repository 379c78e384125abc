"""Where a NaN or an infinity began: back from the result, through what was not finite."""

import itertools
from collections.abc import Iterator

import numpy as np

from quatjax.check._blame.cancellation import cancelling
from quatjax.check._blame.runs import Blame, Runs
from quatjax.check._sites import Site
from quatjax.check._tape import Operation, Tape

_REASONS = {
    name: reason
    for names, reason in {
        "sqrt rsqrt cbrt": "has an infinite slope at 0, and no value below",
        "pow power float_power": "has an infinite slope at 0 for some exponents",
        "norm vector_norm linalg_norm linalg_vector_norm hypot cdist dist pdist std": (
            "has no derivative at zero length"
        ),
        "acos arccos asin arcsin": "has an infinite slope at ±1, and no value beyond",
        "atan2 arctan2 angle": "has no derivative where both of its arguments are 0",
        "div divide true_divide truediv rtruediv rdiv reciprocal": (
            "divides by zero, or by a number so small that the derivative overflows"
        ),
        "log log2 log10 log1p": "is infinite at the end of its domain",
        "exp expm1 cosh sinh": "overflows",
        "eig eigh eigvals eigvalsh linalg_eig linalg_eigh linalg_eigvals linalg_eigvalsh": (
            "has no derivative at repeated eigenvalues"
        ),
        "svd svdvals linalg_svd linalg_svdvals": (
            "has no derivative at repeated or zero singular values"
        ),
    }.items()
    for name in names.split()
}
_DISCARDED = "; `where` does not stop a NaN from a discarded branch: guard the input too"
_WHERES = "where", "select", "masked_fill"  # others, as in `sinc`, are not the user's


def _passed_on(operation: Operation) -> Iterator[int]:
    """The inputs whose NaN or infinity reaches the output."""
    for k, x in enumerate(operation.inputs):
        if operation.is_a_where and k:
            x = np.where(operation.inputs[0] == k - 1, x, 0)
        if not np.isfinite(x).all():
            yield k


def _origins(tape: Tape) -> list[Operation]:
    operations = tape.operations
    spoiled = {
        k
        for k, x in enumerate(operations)
        if not all(np.isfinite(y).all() for y in x.outputs)
    }
    reached, origins = {max(spoiled, default=-1)}, []
    for place in sorted(spoiled, reverse=True):
        if place in reached:
            operation = operations[place]
            sources = (operation.writers[k] for k in _passed_on(operation))
            writers = spoiled.intersection(itertools.chain(*sources))
            reached |= writers
            origins += [] if writers else [operation]
    return origins[::-1]


def _discarding(tape: Tape, origin: Site) -> list[Site]:
    """The `where`s that throw away something that comes from the origin's line."""
    after = tape.downstream_of(origin)
    return [
        x.site
        for x in tape.operations
        if x.is_a_where
        and x.site.operator in _WHERES
        and any((x.inputs[0] != k).any() and after & set(x.writers[k + 1]) for k in (0, 1))
    ]


def _cancelling_before(runs: Runs, origin: Site) -> list[Site]:
    """The sums that rounding may have taken to zero or below, on the way to the origin."""
    tape = runs.centre.tape
    return [
        x
        for x in cancelling(tape, runs.symptom.subject.eps).values()
        if any(y.frames == origin.frames for y in tape.sites_of(tape.downstream_of(x)))
    ]


def _reason(origin: Operation) -> str:
    if (name := origin.site.operator) in _REASONS:
        return _REASONS[name]
    if list(_passed_on(origin)):
        return "meets a NaN or an infinity in a constant or in data"
    return "makes a NaN or an infinity here"


def where_it_began(runs: Runs) -> Blame | None:
    forward = runs.centre.tape
    found = _origins(runs.derivative.tape if runs.symptom.order else forward)
    if not found:
        return None
    # A backward pass meets them in reverse. The first in the user's code is the root.
    turns = {x.site.frames: k for k, x in reversed(list(enumerate(forward.operations)))}
    last = len(forward.operations)
    found.sort(key=lambda x: (not x.site.frames, turns.get(x.site.frames, last)))
    origins = [x.site for x in found]
    cause = f"`{origins[0].operator}` {_reason(found[0])}"
    wheres = _discarding(forward, origins[0]) if runs.symptom.order else []
    sums = _cancelling_before(runs, origins[0]) if runs.symptom.is_from_rounding else []
    return Blame(cause + _DISCARDED * bool(wheres), [*origins, *sums[-1:], *wheres])
