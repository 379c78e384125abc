"""A script that is ready to run on a batch of problems, in NumPy's arrays.

A tile waits for its slowest problem. So a ragged loop at the top of a script is a *part* of
its own, and before each of its rounds the problems that go on are packed into new tiles.
What one part leaves for another has a *home*, which is an array with a row for each problem.
"""

import collections
import ctypes
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._compiler.llvm import engine
from quatjax._compiler.llvm.interpreter import Call
from quatjax._compiler.scripts.assembly import (
    Instruction,
    instructions_of,
    loads_in,
    words_of,
)
from quatjax._compiler.scripts.nests import Nests, Repetition, nests_of
from quatjax._compiler.scripts.routines import Key, common, routines_for
from quatjax._compiler.scripts.statements import Buffer, Script, View

_ALIGNMENT = 64  # bytes: a cache line, and the widest vector
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Threads(NamedTuple):
    count: int
    run: Callable[[int, int], None]
    """On each of them, the function at an address, with a pointer as its argument."""


class _Part(NamedTuple):
    flag: int | None
    """For a loop, the home that says which problems go on."""
    words: NDArray[np.int64]
    workspace_bytes: int


def _parts(nests: Nests) -> Iterator[tuple[Buffer | None, Nests]]:
    for is_loop, items in itertools.groupby(
        nests, lambda x: isinstance(x, Repetition) and x.is_ragged
    ):
        if is_loop:
            yield from ((x.flag.buffer, x.body) for x in items if isinstance(x, Repetition))
        else:
            yield None, list(items)


def _buffers(views: Iterator[Sequence[View]]) -> dict[Buffer, None]:
    return dict.fromkeys(x.buffer for x in itertools.chain(*views))


def _address(x: NDArray[Any]) -> int:
    return int(x.__array_interface__["data"][0])


class Executable:
    def __init__(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
    ) -> None:
        self._dtype, itemsize = script.dtype, script.itemsize
        self._tables = [np.frombuffer(x, script.dtype)[None] for x in script.tables]
        nests = nests_of(script.block, outputs)
        loaded = {*loads_in(nests), *outputs}
        parts = [(k, instructions_of(x, loaded, itemsize)) for k, x in _parts(nests)]
        reads = [_buffers(x.reads for x in part) for _, part in parts]
        writes = [_buffers(x.writes for x in part) for _, part in parts]
        users = collections.Counter(itertools.chain(*map(dict.__or__, reads, writes)))
        given = *inputs, *script.tables.values()
        crossing = (x for x, count in users.items() if count > 1)
        ordered = dict.fromkeys([*given, *outputs, *crossing])
        homes = {x: k for k, x in enumerate(ordered)}
        self._outputs = [homes[x] for x in outputs]
        self._sizes = [x.size for x in ordered][len(given) :]

        def moved(name: str, x: Buffer) -> Instruction:
            view = [View(x, 0, ())]
            ends = ((), view) if name == "fetch" else (view, ())
            return Instruction(name, [homes[x], x.size], *ends)

        keys = (x.routine for _, part in parts for x in part if isinstance(x.routine, Key))
        self._routines, self._parts = routines_for(keys, itemsize), list[_Part]()
        filled = set(given)
        for (flag, part), read, written in zip(parts, reads, writes, strict=True):
            fetches = [moved("fetch", x) for x in read if x in filled]
            puts = [moved("put", x) for x in written if x in homes]
            filled |= written.keys()
            words, size = words_of(fetches + part + puts, self._routines, itemsize)
            self._parts.append(_Part(flag and homes[flag], np.array(words, np.int64), size))

    def _run(
        self, part: _Part, homes: NDArray[np.int64], problems: NDArray[Any], threads: Threads
    ) -> None:
        lanes = engine.lanes(self._dtype.itemsize)
        tiles = -(-len(problems) // lanes)
        padded = np.full(tiles * lanes, problems[-1], np.int64)
        padded[: len(problems)] = problems
        size = part.workspace_bytes + _ALIGNMENT & -_ALIGNMENT
        memory = np.empty(size * min(threads.count, tiles) + _ALIGNMENT, np.uint8)
        fields = Call(
            words=_address(part.words),
            length=len(part.words),
            homes=_address(homes),
            problems=_address(padded),
            tiles=tiles,
            workspaces=_address(memory) + _ALIGNMENT & -_ALIGNMENT,
            workspace_bytes=size,
        )
        call, work = np.array(fields, np.int64), common(self._dtype.itemsize).addresses["work"]
        if min(threads.count, tiles) > 1:
            threads.run(work, _address(call))
        else:
            _WORK(work)(_address(call))

    def __call__(
        self, count: int, inputs: Sequence[NDArray[Any]], threads: Threads
    ) -> list[NDArray[Any]]:
        """Each input has `count` rows or one, which are contiguous and of the float type."""
        arrays = [*inputs, *self._tables]
        arrays += [np.empty((count, size), self._dtype) for size in self._sizes]
        homes = np.array([(_address(x), x.strides[0] * (len(x) > 1)) for x in arrays], np.int64)
        for part in self._parts:
            if part.flag is None:
                self._run(part, homes, np.arange(count), threads)
                continue
            while len(problems := np.flatnonzero(arrays[part.flag])):
                self._run(part, homes, problems, threads)
        return [arrays[k] for k in self._outputs]
