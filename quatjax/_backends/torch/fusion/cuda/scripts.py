"""A script's kernel, and its launches on a batch of problems."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import device
from quatjax._backends.torch.fusion.cuda.checks import check_script
from quatjax._backends.torch.fusion.cuda.first_use import Checked
from quatjax._compiler.cuda import interpreter
from quatjax._compiler.cuda.interpreter import WARP
from quatjax._compiler.scripts.assembly import Assembly
from quatjax._compiler.scripts.nests import nests_of
from quatjax._compiler.scripts.routines import Vectors
from quatjax._compiler.scripts.statements import Buffer, Script

_ENOUGH_WARPS = 1024  # to fill a large device. Fewer problems get more workers each
# Of one launch, which a system may end if it holds the display for seconds.
_MOST_WARPS, _MOST_BYTES = 4096, 2**30


class _Program(NamedTuple):
    kernel: device.Kernel
    words: Tensor
    lanes: int
    workspace_bytes: int

    def launch(self, count: int, homes: Sequence[Tensor]) -> None:
        """Each home is contiguous, and has `count` rows or one."""
        lanes, size = self.lanes, self.workspace_bytes
        warps = min(-(-count // lanes), _MOST_WARPS, _MOST_BYTES // size + 1)
        workspaces = self.words.new_empty(warps * size, dtype=torch.uint8)
        words = self.words.data_ptr(), len(self.words), workspaces.data_ptr(), size, lanes
        places = [(x.data_ptr(), x.shape[1] * x.itemsize * (len(x) > 1)) for x in homes]
        for first in range(0, count, warps * lanes or 1):
            grid = min(warps, -(-(count - first) // lanes)), WARP
            arguments = *words, first, count, *itertools.chain(*places)
            device.launch(self.kernel, device.index_of(self.words), *grid, *arguments)


def _lanes_for(count: int) -> int:
    """A power of two."""
    return min(WARP, 1 << (count // (2 * _ENOUGH_WARPS)).bit_length())


class Executable:
    def __init__(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
    ) -> None:
        self._tables = [np.frombuffer(x, script.dtype)[None] for x in script.tables]
        self._itemsize, self._outputs = script.itemsize, outputs
        nests, given = nests_of(script.block, outputs), [*inputs, *script.tables.values()]
        self._assembly = functools.cache(
            lambda lanes: Assembly(nests, given, outputs, Vectors(script.itemsize, lanes))
        )
        self._nests, self._routines = interpreter.numbered(self._assembly(1).instructions)
        self._homes, self._kernel = len(given) + len(outputs), Checked(self._built)
        self._constants: dict[tuple[int, torch.device], list[Tensor]] = {}

    def sources(self) -> list[str]:
        return interpreter.sources(self._nests, self._homes, self._itemsize)

    def _built(self, like: Tensor) -> device.Kernel:
        (kernel,) = device.kernels([self.sources()], device.index_of(like))

        def run(words: list[int], lanes: int, home: Tensor) -> None:
            on_device = like.new_tensor(words, dtype=torch.int64)
            program = _Program(kernel, on_device, lanes, home[0].nbytes * lanes)
            program.launch(len(home), [home] * self._homes)

        check_script(run, self._nests, like)
        return kernel

    def __call__(self, count: int, rows: Sequence[Tensor]) -> list[Tensor]:
        found: list[Tensor] = self._kernel.run(functools.partial(self._launch, count), rows)
        return found

    def _launch(
        self, count: int, kernel: device.Kernel, rows: Sequence[Tensor]
    ) -> list[Tensor]:
        like, lanes = rows[0], _lanes_for(count)
        assembly, key = self._assembly(lanes), (lanes, like.device)
        if key not in self._constants:
            arrays = assembly.words(self._routines), *self._tables
            self._constants[key] = [torch.tensor(x, device=like.device) for x in arrays]
        words, *tables = self._constants[key]
        outputs = [like.new_empty(count, x.size) for x in self._outputs]
        program = _Program(kernel, words, lanes, assembly.workspace_bytes)
        program.launch(count, [*rows, *tables, *outputs])
        return outputs
