"""Statements of one shape as one loop nest, which stores only what others will read."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from quatjax._compiler.booleans import as_number, truth
from quatjax._compiler.ir import Listing, Node, Tape
from quatjax._compiler.layouts import Shape
from quatjax._compiler.lowering import lowered
from quatjax._compiler.operations import TAKES, Kind, Op
from quatjax._compiler.scripts.statements import Block, Branch, Buffer, Statement, View

_SMALL = 40  # nodes: a longer listing gets a nest of its own, so that it is compiled once
_MOST_STATEMENTS = 400


class Body(NamedTuple):
    """A nest's arithmetic, in a form that is quick to compare.

    The nest's values are numbered: what it loads, and then each statement's results.
    """

    loads: int
    statements: tuple[tuple[Op | Listing | None, tuple[int | str, ...]], ...]
    stores: tuple[tuple[int, Op | None], ...]
    """Each value that is stored, and what reduces it first."""

    def listing(self, itemsize: int) -> Listing:
        """From what it loads and each reduction so far, to what it stores."""
        tape = Tape(itemsize)
        values = [tape.input() for _ in range(self.loads)]
        for work, sources in self.statements:
            given = [
                values[x] if isinstance(x, int) else tape.node(Op.CONSTANT, (), x)
                for x in sources
            ]
            values += _results(tape, work, given)
        outputs = [_stored(values[k], reducer) for k, reducer in self.stores]
        return lowered.__wrapped__(Listing(tape, outputs))


def _results(tape: Tape, work: Op | Listing | None, given: list[Node]) -> list[Node]:
    if work is None:
        return given
    if isinstance(work, Listing):
        return tape.inline(work, given)
    pairs = zip(given, TAKES[work], strict=True)
    arguments = [truth(x) if kind is Kind.BOOLEAN else x for x, kind in pairs]
    return [as_number(tape.apply(work, *arguments))]


def _stored(x: Node, reducer: Op | None) -> Node:
    if reducer is None:
        return x
    if reducer is Op.ADD and x.operation is Op.MUL:
        return x.tape.apply(Op.MULTIPLY_ADD, *x.arguments, x.tape.input())
    return x.to(reducer, x.tape.input())


def _is_reduced(view: View) -> bool:
    return 0 in view.strides


class LoopNest:
    def __init__(self, shape: Shape) -> None:
        self.shape, self.room = shape, _MOST_STATEMENTS
        self.statements: list[Statement] = []
        self.reduced: tuple[bool, ...] | None = None
        """For each axis; None while nothing is reduced."""
        self.loads: dict[View, int] = {}
        self.held: set[View] = set()
        """What its statements compute, which later ones can use without a load."""

    @property
    def size(self) -> int:
        """About how many operations a round has."""
        works = (x.work for x in self.statements)
        return sum(len(x.nodes) if isinstance(x, Listing) else 1 for x in works)

    def takes(self, statement: Statement) -> bool:
        """Add the statement, if it fits."""
        work, _, reads, writes, _ = statement
        is_large = isinstance(work, Listing) and len(work.nodes) + len(reads) > _SMALL
        reduced = next(
            (tuple(not k for k in x.strides) for x in writes if _is_reduced(x)), None
        )
        is_across = reduced and self.reduced and reduced != self.reduced
        if self.statements and (is_large or is_across or not self.room):
            return False
        self.statements.append(statement)
        self.room, self.reduced = 0 if is_large else self.room - 1, self.reduced or reduced
        for x in reads:
            if not isinstance(x, str) and x not in self.held:
                self.loads.setdefault(x, len(self.loads))
        self.held.update(itertools.filterfalse(_is_reduced, writes))
        return True

    def finished(self, loaded: set[Buffer]) -> tuple[Body, list[View]]:
        """With the views that it stores, given the buffers that anything loads."""
        numbers, fresh = dict(self.loads), itertools.count(len(self.loads))
        statements, stores, views = [], [], []
        for work, _, reads, writes, reducer in self.statements:
            sources = [x if isinstance(x, str) else numbers[x] for x in reads]
            statements.append((work, tuple(sources)))
            for x in writes:
                numbers[x] = next(fresh)
                if x.buffer in loaded:
                    stores.append((numbers[x], reducer if _is_reduced(x) else None))
                    views.append(x)
        return Body(len(self.loads), tuple(statements), tuple(stores)), views


def _merged(statements: Iterable[Statement]) -> list[LoopNest]:
    """Each statement joins the first nest of its shape that has all it needs."""
    nests: list[LoopNest] = []
    by_shape: dict[Shape, list[int]] = {}
    last_writer: dict[Buffer, int] = {}
    for statement in statements:
        shape, first = statement.shape, 0
        for x in statement.reads:
            if not isinstance(x, str) and (k := last_writer.get(x.buffer)) is not None:
                first = max(first, k + (nests[k].shape != shape or x not in nests[k].held))
        alike = by_shape.setdefault(shape, [])
        place = next((k for k in alike if k >= first and nests[k].takes(statement)), None)
        if place is None:
            alike.append(place := len(nests))
            nests.append(LoopNest(shape))
            nests[place].takes(statement)
        for x in statement.writes:
            last_writer[x.buffer] = max(place, last_writer.get(x.buffer, 0))
    return nests


class Choice(NamedTuple):
    flag: View
    chosen: "Nests"
    otherwise: "Nests"


class Repetition(NamedTuple):
    flag: View
    body: "Nests"
    is_ragged: bool


Nests: TypeAlias = list[LoopNest | Choice | Repetition]


def _note_sources(
    block: Block, flags: list[View], sources: dict[Buffer, list[Buffer]]
) -> None:
    """For each buffer, those that it is computed from, with the flags around it."""
    for item in block:
        if not isinstance(item, Statement):
            _note_sources(item[1] + item[2], [*flags, item.flag], sources)
            continue
        first, *others = (x.buffer for x in item.writes)
        reads = (x.buffer for x in (*item.reads, *flags) if not isinstance(x, str))
        sources.setdefault(first, []).extend(reads)
        for x in others:
            sources.setdefault(x, []).append(first)


def _needed(block: Block, outputs: Iterable[Buffer]) -> set[Buffer]:
    sources: dict[Buffer, list[Buffer]] = {}
    _note_sources(block, [], sources)
    found, pending = set(), list(outputs)
    while pending:
        if (buffer := pending.pop()) not in found:
            found.add(buffer)
            pending += sources.get(buffer, ())
    return found


def nests_of(block: Block, outputs: Iterable[Buffer]) -> Nests:
    """Of the statements that the outputs need."""
    needed = _needed(block, outputs)

    def of_block(block: Block) -> Nests:
        found: Nests = []
        run: list[Statement] = []
        for item in block:
            if isinstance(item, Statement):
                run += [item] * (item.writes[0].buffer in needed)
            elif inner := (first := of_block(item[1])) + (second := of_block(item[2])):
                found += _merged(run)
                run.clear()
                if isinstance(item, Branch):
                    found.append(Choice(item.flag, first, second))
                else:
                    found.append(Repetition(item.flag, inner, item.is_ragged))
        return [*found, *_merged(run)]

    return of_block(block)
