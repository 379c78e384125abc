"""Nests as instructions, with a place in the workspace for each buffer."""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from quatjax._compiler.layouts import Layout, shared_axes
from quatjax._compiler.llvm import engine
from quatjax._compiler.llvm.interpreter import Loops
from quatjax._compiler.scripts.nests import Choice, Nest, Nests
from quatjax._compiler.scripts.routines import Key, Routine, common
from quatjax._compiler.scripts.statements import Buffer, View

_MANY_TERMS = 32


class Instruction(NamedTuple):
    routine: Key | str
    """A nest's, or the name of one of the interpreter's."""
    numbers: Sequence[int]
    """Its first arguments. The offsets of the views follow them."""
    reads: Sequence[View] = ()
    writes: Sequence[View] = ()

    @property
    def length(self) -> int:
        return 1 + len(self.numbers) + len(self.reads) + len(self.writes)


def _length(instructions: Sequence[Instruction]) -> int:
    return sum(x.length for x in instructions)


def loads_in(nests: Nests) -> Iterator[Buffer]:
    for item in nests:
        if isinstance(item, Nest):
            yield from (x.buffer for x in item.loads)
        else:
            yield item.flag.buffer
            yield from loads_in(item[1] + item[2] if isinstance(item, Choice) else item.body)


def _axes(nest: Nest, walks: list[tuple[int, ...]], is_reduced: bool) -> list[tuple[int, ...]]:
    """For each loop from the shortest on, its extent and then the stride of each walk."""
    flags = [x == is_reduced for x in nest.reduced or [False] * len(nest.shape)]
    if not (shape := tuple(itertools.compress(nest.shape, flags))):
        return []
    layouts = [Layout(shape, tuple(itertools.compress(x, flags)), 0) for x in walks]
    return sorted(shared_axes(layouts, shape), key=lambda x: x[0])


def _of_nest(nest: Nest, loaded: set[Buffer], itemsize: int) -> list[Instruction]:
    formula, stored = nest.finished(loaded)
    if not stored:
        return []
    strides = [x.strides for x in (*nest.loads, *stored)]
    walks = list(dict.fromkeys(strides))
    kept, reduced = _axes(nest, walks, False), _axes(nest, walks, True)[::-1]
    is_long = itemsize == 4 and bool(reduced) and reduced[0][0] > _MANY_TERMS
    loops = Loops(len(kept), len(reduced), tuple(map(walks.index, strides)), is_long)
    numbers = list(itertools.chain(*zip(*kept, *reduced, strict=True)))
    rank, size = len(kept + reduced), itemsize * engine.lanes(itemsize)
    numbers[rank:] = [x * size for x in numbers[rank:]]
    return [Instruction(Key(itemsize, formula, loops), numbers, list(nest.loads), stored)]


def instructions_of(nests: Nests, loaded: set[Buffer], itemsize: int) -> list[Instruction]:
    found: list[Instruction] = []
    for item in nests:
        if isinstance(item, Nest):
            found += _of_nest(item, loaded, itemsize)
            continue
        body, after = instructions_of(item[1], loaded, itemsize), []
        if isinstance(item, Choice):
            after = instructions_of(item.otherwise, loaded, itemsize)
        # A skip is 3 words long, and a jump 2.
        leap = 2 + _length(after) if isinstance(item, Choice) else -3 - _length(body)
        skip = Instruction("skip", [5 + _length(body)], [item.flag])
        found += [skip, *body, Instruction("jump", [leap]), *after]
    return found


def _lifetimes(instructions: Sequence[Instruction]) -> tuple[dict[Buffer, int], ...]:
    """Each buffer's first and last instruction. One from before a loop outlives that."""
    firsts: dict[Buffer, int] = {}
    lasts: dict[Buffer, int] = {}
    starts = [0, *itertools.accumulate(x.length for x in instructions)]
    for k, (routine, numbers, reads, writes) in enumerate(instructions):
        for x in itertools.chain(reads, writes):
            firsts.setdefault(x.buffer, k)
            lasts[x.buffer] = k
        if routine == "jump" and numbers[0] < 0:
            head = starts.index(starts[k] + numbers[0])
            lasts |= {x: k for x, last in lasts.items() if firsts[x] < head <= last}
    return firsts, lasts


def _placed(instructions: Sequence[Instruction]) -> tuple[dict[Buffer, int], int]:
    """Each buffer's place, and the size of all. The last place to fall free is used first."""
    firsts, lasts = _lifetimes(instructions)
    events = [(k, False, x) for x, k in firsts.items()]
    events += [(k, True, x) for x, k in lasts.items()]
    free, places, size = collections.defaultdict[int, list[int]](list), {}, 0
    for _, is_end, buffer in sorted(events, key=lambda x: x[:2]):
        if is_end:
            free[buffer.size].append(places[buffer])
        elif free[buffer.size]:
            places[buffer] = free[buffer.size].pop()
        else:
            places[buffer], size = size, size + buffer.size
    return places, size


def words_of(
    instructions: Sequence[Instruction], routines: Mapping[Key, Routine], itemsize: int
) -> tuple[list[int], int]:
    """With the bytes of the workspace."""
    (places, size), words = _placed(instructions), list[int]()
    names, vector = common(itemsize).addresses, itemsize * engine.lanes(itemsize)
    for routine, numbers, reads, writes in instructions:
        words.append(names[routine] if isinstance(routine, str) else routines[routine].address)
        words += numbers
        words += [vector * (places[x.buffer] + x.offset) for x in (*reads, *writes)]
    return words, size * vector
