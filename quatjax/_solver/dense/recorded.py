"""A residual as listings of single rows, with the derivatives that a script needs."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.recorder.recording import record
from quatjax._backends.recorder.structures import Element
from quatjax._backends.solving import Expansion, identity_matrix
from quatjax._compiler.derivatives import jvp, transposed
from quatjax._compiler.ir import Listing, Node, Tape, UnfusableError
from quatjax._compiler.lowering import lowered
from quatjax._compiler.scripts.arrays import empty
from quatjax._compiler.scripts.pieces import write_listing
from quatjax._solver.dense.residuals import Inputs, Residuals, RowFunction
from quatjax._solver.dense.unknowns import Unknowns

_MOST_UNROLLED = 16_000  # nodes: a longer Jacobian is a loop over the axes of the step


class Term(NamedTuple):
    """Rows of the residual that a loop can run over."""

    function: Callable[..., Array]
    """From the values, and then one round's part of each operand, to its rows."""
    listing: Listing
    """Of that function."""
    rounds: int
    operands: tuple[int, ...]
    """Their places in the data and the shared arrays: `(B or 1, rounds or 1, size)`."""


class Derivatives(NamedTuple):
    """In a step. Each takes a term's inputs, and then what its line here says."""

    jacobian: Listing | None
    """To the rows, and then their slopes along each axis. None if that is too long."""
    slope: Listing
    """A direction, to the slopes along it."""
    second_derivative: Listing
    """A direction."""
    remainder: Listing
    """Forces and a direction, to the slope of the gradient of their work."""


@functools.lru_cache(64)
def derivatives_of(listing: Listing, unknowns: Unknowns) -> Derivatives:
    """It raises `UnfusableError` if a rule cannot be recorded."""
    size, steps = sum(math.prod(x.shape) for x in unknowns), unknowns.steps
    count, rows, itemsize = len(listing.inputs), len(listing.outputs), listing.itemsize
    chart = record(unknowns.moved, [Element((1, size)), Element((1, steps))], itemsize)

    def made(*sizes: int) -> tuple[Tape, list[list[Node]]]:
        tape = Tape(itemsize)
        return tape, [[tape.input() for _ in range(n)] for n in (count, *sizes)]

    tape, (inputs, step) = made(steps)
    values = tape.call(chart.listing, inputs[:size] + step)
    stepped = Listing(tape, tape.call(listing, values + inputs[size:]))
    moving = (False,) * count + (True,) * steps
    first = jvp(stepped, moving)
    pull = transposed(first, (True,) * rows)

    def at_zero(of: Listing, *sizes: int, copies: int = 1) -> Listing:
        """Lowered first, so that the zeros reach into every call and drop out."""
        tape, (inputs, *others) = made(*sizes)
        given = itertools.chain(inputs, [tape.zero] * steps, *others * copies)
        return Listing(tape, tape.inline(lowered(of), given))

    def jacobian() -> Listing:
        tape, (inputs,) = made()
        tape.most_nodes, here = _MOST_UNROLLED, inputs + [tape.zero] * steps
        outputs = tape.inline(lowered(stepped), here)
        for k in range(steps):
            axis = [tape.constant(1) if i == k else tape.zero for i in range(steps)]
            outputs += tape.inline(lowered(first), here + axis)
        return Listing(tape, outputs)

    slope = at_zero(first, steps)
    second = at_zero(jvp(first, moving + (False,) * steps), steps, copies=2)
    remainder = at_zero(jvp(pull, moving + (False,) * rows), rows, steps)
    try:
        return Derivatives(jacobian(), slope, second, remainder)
    except UnfusableError:
        return Derivatives(None, slope, second, remainder)


class _Expansion:
    """In a script. Arrays have the axes: problem, direction, round, number."""

    def __init__(self, residuals: "Recorded", given: Inputs, values: Array) -> None:
        self._residuals, self._values = residuals, values[:, None, None]
        self._operands = [x[:, None] for x in (*given.data, *given.shared)]
        self._steps, width = residuals.unknowns.steps, residuals.function.width
        sizes = [
            x.rounds * len(x.listing.outputs) // width for x in residuals.function.terms
        ]
        self._ends, self._width = [0, *itertools.accumulate(sizes)], width

    def _rows(self, directions: int = 1) -> Any:
        return empty((1, directions, self._ends[-1], self._width))

    def _each(self, *rows: Array) -> Iterator[Any]:
        """Each term, its derivatives, and its part of each of the `(B, K, M, k)` rows."""
        spans, unknowns = itertools.pairwise(self._ends), self._residuals.unknowns
        for term, span in zip(self._residuals.function.terms, spans, strict=True):
            own = (
                x[:, :, slice(*span)].reshape(*x.shape[:2], term.rounds, -1) for x in rows
            )
            yield term, derivatives_of(term.listing, unknowns), *own

    def _write(
        self, listing: Listing, term: Term, more: Sequence[Array], results: Sequence[Array]
    ) -> None:
        given = self._values, *(self._operands[k] for k in term.operands), *more
        numbers: Any = (
            [x for whole in xs for x in xp.split(whole)] for xs in (given, results)
        )
        write_listing(listing, *numbers)

    def _axes(self) -> Array:
        return identity_matrix(self._steps, self._values)[None, :, None]

    def rows(self) -> Array:
        for term, _, own in self._each(found := self._rows()):
            self._write(term.listing, term, [], [own])
        rows: Array = found[:, 0]
        return rows

    def linearized(self) -> tuple[Array, Array]:
        rows, jacobian = self._rows(), self._rows(self._steps)
        for term, of, own, slopes in self._each(rows, jacobian):
            if of.jacobian:
                columns = [slopes[:, k : k + 1] for k in range(self._steps)]
                self._write(of.jacobian, term, [], [own, *columns])
            else:
                self._write(term.listing, term, [], [own])
                self._write(of.slope, term, [self._axes()], [slopes])
        return rows[:, 0], jacobian

    def second_derivative(self, step: Array) -> Any:
        for term, of, own in self._each(found := self._rows()):
            self._write(of.second_derivative, term, [step[:, None, None]], [own])
        return found[:, 0]

    def remainder(self, forces: Array) -> Array:
        parts: list[Any] = []
        for term, of, own in self._each(forces[:, None]):
            parts.append(empty((1, self._steps, 1, self._steps)))  # which sums the rounds
            self._write(of.remainder, term, [own, self._axes()], parts[-1:])
        total: Array = sum(parts[1:], parts[0])[:, :, 0]
        return total


class Terms(NamedTuple):
    terms: tuple[Term, ...]
    width: int
    """Of a row."""


@dataclasses.dataclass(frozen=True)
class Recorded(Residuals):
    """Its `function` is `Terms`. It has rows and an expansion in a script only."""

    is_standalone = True

    def rows(self, given: Inputs, values: Array) -> Array:
        return _Expansion(self, given, values).rows()

    def expanded(self, given: Inputs, values: Array) -> Expansion:
        return _Expansion(self, given, values)

    def row_functions(self, given: Inputs) -> Sequence[RowFunction]:
        operands = *given.data, *given.shared
        return [
            RowFunction(x.function, [operands[k] for k in x.operands])
            for x in self.function.terms
        ]
