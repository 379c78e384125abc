"""A script that is ready to run on a batch of problems, in NumPy's arrays.

A tile waits for its slowest problem. So in a ragged loop at the top of a script, a tile in
which many lanes have finished is *parked*: all that it holds goes to *homes*, which are
arrays with a row for each problem. The parked problems are then sorted into new tiles.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._compiler.llvm import engine
from quatjax._compiler.llvm.interpreter import Call
from quatjax._compiler.scripts.assembly import Assembly
from quatjax._compiler.scripts.nests import nests_of
from quatjax._compiler.scripts.routines import common
from quatjax._compiler.scripts.statements import Buffer, Script

_ALIGNMENT = 64  # bytes: a cache line, and the widest vector
_NOT_PARKED = -1
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Threads(NamedTuple):
    number: int
    run: Callable[[int, int], None]
    """On each of them, the function at an address, with a pointer as its argument."""


def _address(x: NDArray[Any]) -> int:
    return int(x.__array_interface__["data"][0])


def _aligned(size: int) -> int:
    return (size + _ALIGNMENT - 1) & -_ALIGNMENT


class Executable:
    def __init__(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
    ) -> None:
        self._dtype, given = script.dtype, [*inputs, *script.tables.values()]
        self._tables = [np.frombuffer(x, script.dtype)[None] for x in script.tables]
        nests = nests_of(script.block, outputs)
        self._assembly = Assembly(nests, given, outputs, script.itemsize)
        self._sizes = [x.size for x in self._assembly.homes][len(given) :]
        self._outputs = slice(len(given), len(given) + len(outputs))

    def _run(
        self, start: int, homes: NDArray[Any], problems: NDArray[Any], threads: Threads
    ) -> None:
        itemsize, words = self._dtype.itemsize, self._assembly.words
        tiles = -(-len(problems) // engine.lanes(itemsize))
        padded = np.full(tiles * engine.lanes(itemsize), problems[-1], np.int64)
        padded[: len(problems)] = problems
        size, used = _aligned(self._assembly.workspace_bytes), min(threads.number, tiles)
        memory = np.empty(size * used + _ALIGNMENT, np.uint8)
        fields = Call(
            words=_address(words),
            start=start,
            end=len(words),
            homes=_address(homes),
            problems=_address(padded),
            tiles=tiles,
            workspaces=_aligned(_address(memory)),
            workspace_bytes=size,
        )
        call, work = np.array(fields, np.int64), common(itemsize).addresses["work"]
        if used > 1:
            threads.run(work, _address(call))
        else:
            _WORK(work)(_address(call))

    def __call__(
        self, count: int, inputs: Sequence[NDArray[Any]], threads: Threads
    ) -> list[NDArray[Any]]:
        """Each input has `count` rows or one, which are contiguous and of the float type."""
        arrays = [*inputs, *self._tables]
        arrays += [np.empty((count, size), self._dtype) for size in self._sizes]
        places = [(_address(x), x.strides[0] * (len(x) > 1)) for x in arrays]
        homes, parkings = np.array(places, np.int64), self._assembly.parkings
        for home, _ in parkings:
            arrays[home].fill(_NOT_PARKED)
        self._run(0, homes, np.arange(count), threads)
        for home, start in parkings:
            flags = arrays[home][:, 0]
            while len(parked := np.flatnonzero(flags != _NOT_PARKED)):
                problems = parked[np.argsort(-flags[parked], kind="stable")]
                flags.fill(_NOT_PARKED)
                self._run(start, homes, problems, threads)
        return arrays[self._outputs]
