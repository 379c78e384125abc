"""From the layouts of a call to the schedule that `driver.py` runs.

One batch axis is spread over the vectors' lanes, and cut into *tiles* that fit the cache.
A round takes one tile through the kernel. A task's rounds go from tile to tile, or along
another axis. What they all share is read once, and what they all add to is written once.

If several tasks add to one element, each writes a partial sum of its own. Tasks do not
depend on the number of threads, so neither do the sums.
"""

import array
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quatjax._compiler.layouts import Layout, Shape, shared_axes
from quatjax._compiler.llvm.driver import COUNTERS, Header, Step
from quatjax._compiler.llvm.movers import name_for

_TILE_BYTES = 16_384  # half of a small first-level cache
_MOST_VECTORS = 32  # of a tile, over which a sum is plain
_LEAST_VECTORS = 4  # along an axis; with fewer, a round's fixed cost outweighs long strides
# Work is in additions of single numbers, of which some 40,000 take a microsecond.
_WORK_OF_A_MOVE = 4
_LEAST_WORK_OF_A_TASK, _MOST_WORK_OF_A_TASK, _TASKS = 200_000, 8_000_000, 64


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
    work: int
    """Of all tasks together."""
    tasks: int
    partial_sums: list[int]
    """For each output, how many whole copies of it are written, one after another."""


class _Axis(NamedTuple):
    extent: int
    strides: Sequence[int]
    """In floats, for each operand."""

    def by(self, count: int) -> "_Axis":
        """In steps of so many."""
        return _Axis(-(-self.extent // count), [count * x for x in self.strides])


class _Steps:
    """The steps of a task, and the places in the block that they use."""

    def __init__(self, kernel: Kernel, along: _Axis, rounds: _Axis, tile: int) -> None:
        self._kernel, self._along, self._rounds, self._tile = kernel, along, rounds, tile
        self.opening: list[int] = []
        self.repeated: list[int] = []
        self.closing: list[int] = []
        self.floats = kernel.parking

    def _place(self, floats: int) -> int:
        self.floats += floats
        return self.floats - floats

    def _step(self, routine: int, operand: int, *arguments: int) -> list[int]:
        stride = self._rounds.strides[operand] * self._kernel.itemsize
        length = len(Step._fields) + len(arguments)
        return [length, routine, COUNTERS + operand, stride, *arguments]

    def _mover(self, name: str, operand: int, *arguments: int) -> list[int]:
        return self._step(self._kernel.movers[name], operand, *arguments)

    def _move(self, verb: str, operand: int, start: int, offsets: list[int]) -> list[int]:
        stride = self._along.strides[operand]
        name = name_for(verb, offsets, stride, self._kernel.itemsize)
        return self._mover(name, operand, start, len(offsets), stride, *offsets)

    def read(self, operand: int, offsets: list[int]) -> tuple[int, int]:
        """Adds an input's steps, and gives its start and its pitch."""
        lanes, moves = self._kernel.lanes, bool(self._along.strides[operand])
        start = self._place(len(offsets) * (self._tile if moves else lanes))
        steps = self.repeated if self._rounds.strides[operand] else self.opening
        steps += self._move("read", operand, start, offsets)
        return start, moves * len(offsets) * lanes

    def compute(self, inputs: list[tuple[int, int]], sizes: Sequence[int]) -> None:
        """Adds the kernel, and the steps of outputs of these sizes."""
        lanes = self._kernel.lanes
        outputs = [(self._place(x * self._tile), x * lanes) for x in sizes]
        arguments = [x for pair in inputs + outputs for x in pair]
        self.repeated += self._step(self._kernel.address, 0, *arguments)
        for k, size in enumerate(sizes):
            if size:
                self._write(len(inputs) + k, outputs[k][0], size)

    def _write(self, operand: int, start: int, size: int) -> None:
        lanes, moves = self._kernel.lanes, self._along.strides[operand]
        is_per_round = self._rounds.strides[operand]
        if not (moves and is_per_round):
            floats = size * (self._tile if moves else lanes)
            totals, errors = self._place(floats), self._place(floats)
            first = self.repeated if is_per_round else self.opening
            first += self._mover("clear", operand, totals, 2 * floats // lanes, 0)
            add = "add_each" if moves else "add_all"
            self.repeated += self._mover(add, operand, totals, size, start, errors)
            start = totals
        last = self.repeated if is_per_round else self.closing
        last += self._move("write", operand, start, list(range(size)))


def scheduled(
    kernel: Kernel, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
) -> Schedule:
    """For a batch that is not empty, and contiguous outputs."""
    layouts, lanes = [*inputs, *outputs], kernel.lanes
    sizes = [math.prod(x.element) for x in layouts]
    for k in range(len(inputs)):
        sizes[k] *= k in kernel.operands_read
    written = [k for k in range(len(inputs), len(layouts)) if sizes[k]]
    axes = [_Axis(extent, strides) for extent, *strides in shared_axes(layouts, batch)]

    # The innermost axis that is long enough, or else the longest.
    main = max(range(len(axes)), key=lambda k: min(axes[k].extent, _LEAST_VECTORS * lanes))
    along = axes[main]
    moved = sum(x for k, x in enumerate(sizes) if along.strides[k] or k >= len(inputs))
    work = kernel.work + _WORK_OF_A_MOVE * moved + 1
    total = work * math.prod(batch)
    of_a_task = min(max(total // _TASKS, _LEAST_WORK_OF_A_TASK), _MOST_WORK_OF_A_TASK)
    most = min(_TILE_BYTES // (max(moved, 1) * kernel.itemsize), of_a_task // work // 2)
    vectors = max(min(most // lanes, _MOST_VECTORS, -(-along.extent // lanes)), 1)
    tile = vectors * lanes
    axes[main] = along.by(tile)

    def summed_by(k: int) -> int:
        """How many numbers of each element need no partial sum if rounds take this axis."""
        return sum(sizes[x] for x in written if along.strides[x] and not axes[k].strides[x])

    inner = max(range(len(axes)), key=lambda k: (summed_by(k), axes[k].extent > 1))
    rounds = axes[inner]
    stretch = max(of_a_task // (work * min(tile, along.extent)), 2)
    axes[inner] = rounds.by(stretch)

    steps = _Steps(kernel, along, rounds, tile)
    places = [
        steps.read(k, x.offsets()) if sizes[k] else (0, 0) for k, x in enumerate(inputs)
    ]
    steps.compute(places, sizes[len(inputs) :])

    loops, copies = [], [1] * len(layouts)
    for k, (extent, strides) in enumerate(axes):
        if extent == 1:
            continue
        strides = list(strides)
        for x in written:
            if not strides[x]:
                strides[x] = copies[x] * math.prod(layouts[x].shape)
                copies[x] *= extent
        first_round = stretch * (k == inner)
        first_element = tile * (first_round or 1) * (k == main)
        loops += [extent, first_element, first_round]
        loops += [x * kernel.itemsize for x in strides]

    opening = len(Header._fields) + len(loops)
    repeated = opening + len(steps.opening)
    closing = repeated + len(steps.repeated)
    tasks = math.prod(x.extent for x in axes)
    header = Header(
        tasks=tasks,
        positions=COUNTERS + len(layouts),
        block_bytes=steps.floats * kernel.itemsize,
        elements=along.extent,
        elements_of_a_round=tile,
        advance=tile * (inner == main),
        rounds=rounds.extent,
        rounds_of_a_task=stretch,
        opening=opening,
        repeated=repeated,
        closing=closing,
        end=closing + len(steps.closing),
    )
    words = array.array("q", [*header, *loops, *steps.opening, *steps.repeated, *steps.closing])
    return Schedule(words.tobytes(), total, tasks, copies[len(inputs) :])
