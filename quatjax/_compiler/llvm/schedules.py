"""From the layouts of a call to the schedule that `driver.py` runs.

One batch axis is spread over the vectors' lanes, and cut into *tiles* that fit the cache.
A round takes one tile through the kernel. A task's rounds go from tile to tile, or along
another axis. What they all share is read once, and what they all add to is written once.

If several tasks add to one element, each writes a partial sum of its own. Tasks do not
depend on the number of threads, so neither do the sums.
"""

import array
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quatjax._compiler.layouts import Layout, Shape, shared_axes
from quatjax._compiler.llvm.builder import Value
from quatjax._compiler.llvm.driver import COUNTERS, Header, Step
from quatjax._compiler.llvm.movers import Move, Sum, name_for

_TILE_BYTES, _LINE_BYTES = 16_384, 64  # half of a small first-level cache, and its lines
_MOST_VECTORS = 32  # of a tile, over which a sum is not compensated
_LONG_AXIS = 32  # on a shorter one, the fixed cost of a round outweighs long strides
# Work is in additions of single numbers, of which some 40,000 take a microsecond.
_WORK_OF_A_MOVE = 4
# Many tasks share evenly among threads, but each may have partial sums to write.
_USUAL_TASKS, _LEAST_WORK_OF_A_TASK, _MOST_WORK_OF_A_TASK = 64, 200_000, 8_000_000


class Kernel(NamedTuple):
    """What a schedule needs to know of a compiled listing."""

    address: int
    itemsize: int
    lanes: int
    work: int
    parking: int
    operands_read: set[int]
    movers: Mapping[str, int]
    """Their addresses."""


class Schedule(NamedTuple):
    words: bytes
    tasks: int
    work: int
    """Of all tasks together."""
    partial_sums: list[int]
    """For each output, how many whole copies of it are written, one after another."""


class _Axis(NamedTuple):
    extent: int
    strides: Sequence[int]
    """In floats, for each operand."""
    counters: tuple[int, int] = (0, 0)
    """The strides of the driver's own positions."""

    def by(self, count: int) -> "_Axis":
        """In steps of so many."""
        elements, rounds = (count * x for x in self.counters)
        strides = [count * x for x in self.strides]
        return _Axis(-(-self.extent // count), strides, (elements, rounds))


class _Steps:
    """The steps of a task, and the places in the block that they use."""

    def __init__(self, kernel: Kernel, along: _Axis, tile: int, rounds: _Axis) -> None:
        self._kernel, self._along, self._tile, self._rounds = kernel, along, tile, rounds
        self.opening: list[Value] = []
        self.repeated: list[Value] = []
        self.closing: list[Value] = []
        self.floats = kernel.parking

    def _place(self, floats: int) -> int:
        self.floats += floats
        return self.floats - floats

    def _step(self, routine: int, operand: int, arguments: Sequence[Value]) -> list[Value]:
        length = len(Step._fields) + len(arguments)
        stride = self._rounds.strides[operand] * self._kernel.itemsize
        return [*Step(length, routine, COUNTERS + operand, stride), *arguments]

    def _move(self, verb: str, operand: int, start: int, offsets: list[int]) -> list[Value]:
        stride = self._along.strides[operand]
        mover = self._kernel.movers[name_for(verb, offsets, stride, self._kernel.itemsize)]
        return self._step(mover, operand, [*Move(start, len(offsets), stride), *offsets])

    def read(self, operand: int, offsets: list[int]) -> tuple[int, int]:
        """Adds an input's step, and gives its start and its pitch."""
        lanes, moves = self._kernel.lanes, bool(self._along.strides[operand])
        start = self._place(len(offsets) * (self._tile if moves else lanes))
        steps = self.repeated if self._rounds.strides[operand] else self.opening
        steps += self._move("read", operand, start, offsets)
        return start, len(offsets) * lanes if moves else 0

    def compute(self, inputs: list[tuple[int, int]], sizes: Sequence[int]) -> None:
        """Adds the kernel's step, and those of outputs of these sizes."""
        outputs = [(self._place(x * self._tile), x * self._kernel.lanes) for x in sizes]
        arguments = list(itertools.chain(*inputs, *outputs))
        self.repeated += self._step(self._kernel.address, 0, arguments)
        for k, size in enumerate(sizes):
            if size:
                self._write(len(inputs) + k, outputs[k][0], size)

    def _write(self, operand: int, start: int, size: int) -> None:
        movers, moves = self._kernel.movers, self._along.strides[operand]
        is_per_round = self._rounds.strides[operand]
        # An output that stays in place, from lane to lane or round to round, is a sum.
        first = self.repeated if is_per_round else self.opening
        last = self.repeated if is_per_round else self.closing
        if not (moves and is_per_round):
            floats = size * (self._tile if moves else self._kernel.lanes)
            terms, start = start, self._place(floats)
            own = Sum(terms, start, self._place(floats), size)
            first += self._step(movers["clear"], operand, own)
            add = movers["add_each" if moves else "add_all"]
            self.repeated += self._step(add, operand, own)
        last += self._move("write", operand, start, list(range(size)))


def _tile(kernel: Kernel, along: _Axis, sizes: Sequence[int], most: int) -> int:
    """How many elements of these sizes to take at a time."""
    line = _LINE_BYTES // kernel.itemsize
    # An element with a gap after it takes a part of that gap into the cache too.
    gaps = (x - size for x, size in zip(along.strides, sizes, strict=True) if size)
    floats = sum(sizes) + sum(min(x, line) for x in gaps if x > 0)
    most = min(most, _TILE_BYTES // (max(floats, 1) * kernel.itemsize))
    vectors = min(most // kernel.lanes, -(-along.extent // kernel.lanes), _MOST_VECTORS)
    return max(vectors, 1) * kernel.lanes


def _outer_loops(
    axes: Sequence[_Axis], outputs: Sequence[Layout], itemsize: int
) -> tuple[list[int], list[int]]:
    """Their words, and for each output its number of partial sums."""
    words, copies = [], [1] * len(outputs)
    for extent, strides, counters in axes:
        if extent > 1:
            own, first = list(strides), len(strides) - len(outputs)
            for k, layout in enumerate(outputs):
                if (size := math.prod(layout.shape)) and not own[first + k]:
                    own[first + k], copies[k] = copies[k] * size, copies[k] * extent
            words += [extent, *counters, *(x * itemsize for x in own)]
    return words, copies


def scheduled(
    kernel: Kernel, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
) -> Schedule:
    """For a batch that is not empty, and contiguous outputs."""
    layouts, first_output = [*inputs, *outputs], len(inputs)
    sizes = [math.prod(x.element) for x in layouts]
    axes = [_Axis(extent, strides) for extent, *strides in shared_axes(layouts, batch)]
    if math.prod(batch) == 1:  # its outputs are no sums, which would lose the sign of −0
        axes = [_Axis(1, [0] * first_output + sizes[first_output:])]

    # The vectors take the innermost axis that is long, or else the longest.
    main = max(range(len(axes)), key=lambda k: min(axes[k].extent, _LONG_AXIS))
    along = axes[main]._replace(counters=(1, 0))
    moved = [
        size if k >= first_output or (k in kernel.operands_read and along.strides[k]) else 0
        for k, size in enumerate(sizes)
    ]
    work = max(kernel.work + _WORK_OF_A_MOVE * sum(moved), 1)
    total = work * math.prod(batch)
    of_a_task = min(max(total // _USUAL_TASKS, _LEAST_WORK_OF_A_TASK), _MOST_WORK_OF_A_TASK)
    tile = _tile(kernel, along, moved, of_a_task // work // 2)
    axes[main] = along.by(tile)

    # An output that differs from lane to lane is added up only from round to round. So the
    # rounds take the axis that most such numbers are summed along, or else the innermost.
    def merit(axis: _Axis) -> tuple[int, bool]:
        own = (k for k in range(first_output, len(sizes)) if along.strides[k])
        return sum(sizes[k] for k in own if not axis.strides[k]), axis.extent > 1

    inner = max(range(len(axes)), key=lambda k: merit(axes[k]))
    rounds = axes[inner]._replace(counters=(axes[inner].counters[0], 1))
    # With at least two, there are fewer partial sums than terms.
    rounds_of_a_task = max(of_a_task // (work * min(tile, along.extent)), 2)
    axes[inner] = rounds.by(rounds_of_a_task)

    steps = _Steps(kernel, along, tile, rounds)
    places = [
        steps.read(k, x.offsets()) if k in kernel.operands_read else (0, 0)
        for k, x in enumerate(inputs)
    ]
    steps.compute(places, sizes[first_output:])
    loops, partial_sums = _outer_loops(axes, outputs, kernel.itemsize)
    parts: list[Sequence[Value]] = [loops, steps.opening, steps.repeated, steps.closing]
    _, opening, repeated, closing, end = itertools.accumulate(
        map(len, parts), initial=len(Header._fields)
    )
    tasks = math.prod(x.extent for x in axes)
    header = Header(
        tasks=tasks,
        positions=COUNTERS + len(layouts),
        block_bytes=steps.floats * kernel.itemsize,
        elements=along.extent,
        elements_of_a_round=tile,
        advance=rounds.counters[0],
        rounds=rounds.extent,
        rounds_of_a_task=rounds_of_a_task,
        opening=opening,
        repeated=repeated,
        closing=closing,
        end=end,
    )
    words = array.array("q", map(int, itertools.chain(header, *parts)))
    return Schedule(words.tobytes(), tasks, total, partial_sums)
