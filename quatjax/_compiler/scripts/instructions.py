"""Nests, branches and loops as a list of instructions. Buffers have no place yet."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

from quatjax._compiler.layouts import Layout, Shape, shared_axes
from quatjax._compiler.llvm.interpreter import Iteration
from quatjax._compiler.scripts.nests import Choice, LoopNest, Nests
from quatjax._compiler.scripts.routines import Key, Vectors
from quatjax._compiler.scripts.statements import Buffer, View

_MANY_TERMS = 32  # of a sum, beyond which float32 needs more care
_FEW_ROUNDS, _MOST_UNROLLED = 8, 48  # of an innermost loop; and its operations in all


class Label:
    """A place among the instructions."""


@dataclasses.dataclass(frozen=True, slots=True)
class Instruction:
    routine: Key | str
    """A nest's, or the name of one of the interpreter's."""
    numbers: Sequence[int | Label]
    """Its first arguments. The offsets of its views follow them."""
    views: Sequence[View] = ()


Instructions = list[Instruction | Label]


def _loads_in(nests: Nests) -> Iterator[Buffer]:
    for item in nests:
        if isinstance(item, LoopNest):
            yield from (x.buffer for x in item.loads)
        else:
            yield item.flag.buffer
            inner = item.chosen + item.otherwise if isinstance(item, Choice) else item.body
            yield from _loads_in(inner)


def _axes(nest: LoopNest, walks: list[Shape], is_reduced: bool) -> list[Shape]:
    """For each loop from the shortest on, its extent and then the stride of each walk."""
    flags = [x == is_reduced for x in nest.reduced or [False] * len(nest.shape)]
    if not (shape := tuple(itertools.compress(nest.shape, flags))):
        return []
    layouts = [Layout(shape, tuple(itertools.compress(x, flags)), 0) for x in walks]
    return sorted(shared_axes(layouts, shape), key=lambda x: x[0])


def _of_nest(nest: LoopNest, loaded: set[Buffer], vectors: Vectors) -> Instructions:
    body, stored = nest.finished(loaded)
    if not stored:
        return []
    views = [*nest.loads, *stored]
    walks = list(dict.fromkeys(x.strides for x in views))
    kept, reduced = _axes(nest, walks, False), _axes(nest, walks, True)[::-1]
    if not reduced and kept and kept[0][0] <= _FEW_ROUNDS:
        kept.append(kept.pop(0))
    axes = kept + reduced
    rounds = axes[-1][0] if axes else 0
    is_short = rounds <= _FEW_ROUNDS and rounds * nest.size <= _MOST_UNROLLED
    loops = Iteration(
        kept=len(kept),
        reduced=len(reduced),
        walks=tuple(walks.index(x.strides) for x in views),
        is_long=vectors.itemsize == 4 and bool(reduced) and reduced[0][0] > _MANY_TERMS,
        unrolled=rounds * is_short,
    )
    numbers = list(itertools.chain(*zip(*axes, strict=True)))
    numbers[len(axes) :] = [x * vectors.bytes for x in numbers[len(axes) :]]
    return [Instruction(Key(vectors, body, loops), numbers, views)]


def instructions_of(
    nests: Nests, outputs: Iterable[Buffer], vectors: Vectors
) -> tuple[Instructions, list[tuple[Label, View, Label]]]:
    """With the head, the flag and the way out of each loop that may park a tile."""
    loaded, ragged = {*_loads_in(nests), *outputs}, []

    def of_block(block: Nests) -> Instructions:
        found: Instructions = []
        for item in block:
            if isinstance(item, LoopNest):
                found += _of_nest(item, loaded, vectors)
                continue
            head, skipped, end = Label(), Label(), Label()
            found += [head, Instruction("if_none", [skipped], [item.flag])]
            if isinstance(item, Choice):
                found += [*of_block(item.chosen), Instruction("jump", [end]), skipped]
                found += [*of_block(item.otherwise), end]
                continue
            found += of_block(item.body)
            if item.is_ragged and block is nests:
                ragged.append((head, item.flag, end))
                found.append(Instruction("if_few", [end], [item.flag]))
            found += [Instruction("jump", [head]), skipped]
        return found

    return of_block(nests), ragged
