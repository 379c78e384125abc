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
from quatjax._compiler.llvm.driver import ALIGNMENT
from quatjax._compiler.llvm.interpreter import Launch
from quatjax._compiler.scripts.assembly import Assembly
from quatjax._compiler.scripts.nests import nests_of
from quatjax._compiler.scripts.routines import Key, Vectors, common, routines_for
from quatjax._compiler.scripts.statements import Buffer, Script

_NOT_PARKED = -1
_CHUNK = 4096  # problems for each thread, after which Python can be interrupted
_LARGE = 2**26  # bytes of a workspace, in which a few problems must not fill idle lanes
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Threads(NamedTuple):
    number: int
    run: Callable[[int, int], None]
    """On each of them, the function at an address, with a pointer as its argument."""


class _Compiled(Assembly):
    """With machine code for its nests, which it keeps alive."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        names = [x.routine for x in self.instructions]
        self._routines = routines_for(
            (x for x in names if isinstance(x, Key)), self.vectors
        )
        addresses = common(self.vectors).addresses | {
            key: x.address for key, x in self._routines.items()
        }
        self.program = self.words(addresses[x] for x in names)


def _address(x: NDArray[Any]) -> int:
    return int(x.__array_interface__["data"][0])


def _aligned(size: int) -> int:
    return (size + ALIGNMENT - 1) & -ALIGNMENT


def _launch(
    assembly: _Compiled,
    start: int,
    homes: NDArray[np.int64],
    problems: NDArray[Any],
    threads: Threads,
) -> None:
    lanes, size = assembly.vectors.lanes, _aligned(assembly.workspace_bytes)
    tiles = -(-len(problems) // lanes)
    padded = np.full(tiles * lanes, problems[-1], np.int64)
    padded[: len(problems)] = problems
    memory = np.empty(size * min(threads.number, tiles) + ALIGNMENT, np.uint8)
    fields = Launch(
        words=_address(assembly.program),
        start=start,
        end=len(assembly.program),
        homes=_address(homes),
        problems=_address(padded),
        tiles=tiles,
        workspaces=_aligned(_address(memory)),
        workspace_bytes=size,
    )
    call, work = np.array(fields, np.int64), common(assembly.vectors).addresses["work"]
    if min(threads.number, tiles) > 1:
        threads.run(work, _address(call))
    else:
        _WORK(work)(_address(call))


def _run(
    assembly: _Compiled, arrays: list[NDArray[Any]], count: int, threads: Threads
) -> None:
    """`arrays` are the homes."""
    homes = np.array([(_address(x), x.strides[0] * (len(x) > 1)) for x in arrays], np.int64)
    for home, _ in assembly.parkings:
        arrays[home].fill(_NOT_PARKED)
    _launch(assembly, 0, homes, np.arange(count), threads)
    for home, start in assembly.parkings:
        flags = arrays[home][:count, 0]
        while len(parked := np.flatnonzero(flags != _NOT_PARKED)):
            problems = parked[np.argsort(-flags[parked], kind="stable")]
            flags.fill(_NOT_PARKED)
            _launch(assembly, start, homes, problems, threads)


class Executable:
    def __init__(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
    ) -> None:
        self._dtype, given = script.dtype, [*inputs, *script.tables.values()]
        self._tables = [np.frombuffer(x, script.dtype)[None] for x in script.tables]
        self._outputs, nests = outputs, nests_of(script.block, outputs)
        wide = Vectors(script.itemsize, engine.lanes(script.itemsize))
        self._wide = self._narrow = _Compiled(nests, given, outputs, wide)
        if self._wide.workspace_bytes > _LARGE:
            self._narrow = _Compiled(nests, given, outputs, wide._replace(lanes=1))

    def __call__(
        self, count: int, inputs: Sequence[NDArray[Any]], threads: Threads
    ) -> list[NDArray[Any]]:
        """Each input has `count` rows or one, contiguous and of the float type."""
        assembly = self._narrow if 2 * count <= self._wide.vectors.lanes else self._wide
        outputs = [np.empty((count, x.size), self._dtype) for x in self._outputs]
        whole, chunk = [*inputs, *self._tables, *outputs], _CHUNK * threads.number
        sizes = [x.size for x in assembly.homes][len(whole) :]
        parked = [np.empty((min(count, chunk), size), self._dtype) for size in sizes]
        for k in range(0, count, chunk):
            own = [x[k : k + chunk] if len(x) > 1 else x for x in whole]
            _run(assembly, own + parked, min(chunk, count - k), threads)
        return outputs
