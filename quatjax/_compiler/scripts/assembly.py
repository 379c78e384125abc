"""A script's words, with a place in the workspace for each buffer."""

import bisect
import sys
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from quatjax._compiler.scripts.instructions import (
    Instruction,
    Instructions,
    Label,
    instructions_of,
)
from quatjax._compiler.scripts.nests import Nests
from quatjax._compiler.scripts.routines import Vectors
from quatjax._compiler.scripts.statements import Buffer, View

Lifetimes = dict[Buffer, list[int]]
"""Each buffer's first and last instruction."""


def _lifetimes(instructions: Instructions) -> Lifetimes:
    found: Lifetimes = {}
    passed: dict[Label | int, int] = {}
    for k, item in enumerate(instructions):
        if isinstance(item, Label):
            passed[item] = k
            continue
        for x in item.views:
            found.setdefault(x.buffer, [k, k])[1] = k
        if item.routine == "jump" and item.numbers[0] in passed:
            for buffer in _alive_at(passed[item.numbers[0]], found):  # for the next round
                found[buffer][1] = k
    return found


def _alive_at(index: int, lifetimes: Lifetimes) -> list[Buffer]:
    return [x for x, (first, last) in lifetimes.items() if first < index <= last]


def _placed(lifetimes: Lifetimes) -> tuple[dict[Buffer, int], int]:
    """With the size of all. A buffer takes the first gap that it fits."""
    events = [
        (k, is_end, x) for x, ends in lifetimes.items() for is_end, k in enumerate(ends)
    ]
    places: dict[Buffer, int] = {}
    edges = [0, sys.maxsize]  # where the gaps start and end, in turn
    for _, is_end, x in sorted(events, key=lambda x: x[:2]):
        if not is_end:
            gaps = zip(edges[::2], edges[1::2], strict=True)
            places[x] = next(start for start, end in gaps if end - start >= x.size)
        for edge in (places[x], places[x] + x.size):
            k = bisect.bisect_left(edges, edge)
            edges[k : k + 1] = [] if edges[k] == edge else [edge, edges[k]]
    return places, max(k + x.size for x, k in places.items())


def _starts(instructions: Instructions) -> dict[Label, int]:
    """Of each label, among the words."""
    found, count = {}, 0
    for item in instructions:
        if isinstance(item, Label):
            found[item] = count
        else:
            count += 1 + len(item.numbers) + len(item.views)
    return found


class Assembly:
    def __init__(
        self,
        nests: Nests,
        inputs: Sequence[Buffer],
        outputs: Sequence[Buffer],
        vectors: Vectors,
    ) -> None:
        self.vectors = vectors
        self.homes = {x: k for k, x in enumerate([*inputs, *outputs])}
        """The buffers that have an array outside, each with its number."""
        body, ragged = instructions_of(nests, outputs, vectors)
        used = _lifetimes(body)
        main = self._moves("fetch", filter(used.__contains__, inputs))
        main += body + self._moves("put", outputs)
        lifetimes, end, resumptions = _lifetimes(main), Label(), []
        instructions = [*main, leave := Instruction("jump", [end])]
        for head, flag, parking in ragged:
            alive, back = _alive_at(main.index(head), lifetimes), Label()
            mark = self.homes.setdefault(Buffer(1), len(self.homes))
            instructions += [parking, Instruction("put", [mark, 1], [flag])]
            instructions += [
                *self._moves("put", (x for x in alive if x not in inputs)),
                leave,
            ]
            instructions += [
                back,
                *self._moves("fetch", alive),
                Instruction("jump", [head]),
            ]
            resumptions.append((mark, back))

        self.instructions = [x for x in instructions if isinstance(x, Instruction)]
        self._starts = _starts([*instructions, end])
        self._places, size = _placed(lifetimes)
        self.workspace_bytes = size * vectors.bytes
        self.parkings = [(mark, self._starts[back]) for mark, back in resumptions]
        """For each loop, the home of a parked problem's flag, and where it goes on."""

    def _moves(self, routine: str, buffers: Iterable[Buffer]) -> Instructions:
        homes = {x: self.homes.setdefault(x, len(self.homes)) for x in buffers}
        return [
            Instruction(routine, [k, x.size], [View(x, 0, ())]) for x, k in homes.items()
        ]

    def words(self, routines: Iterable[int]) -> NDArray[np.int64]:
        """From the word that stands for each instruction's routine."""
        words, size = list[int](), self.vectors.bytes
        for item, routine in zip(self.instructions, routines, strict=True):
            words.append(routine)
            words += [self._starts[x] if isinstance(x, Label) else x for x in item.numbers]
            words += [size * (self._places[x.buffer] + x.offset) for x in item.views]
        return np.array(words, np.int64)
