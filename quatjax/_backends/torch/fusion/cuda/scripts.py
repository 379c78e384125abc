"""A script's kernel: its launches on a batch of problems, and its check."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import device, reference
from quatjax._backends.torch.fusion.cuda.first_use import Checked
from quatjax._compiler.cuda import interpreter
from quatjax._compiler.cuda.interpreter import COMMON, FIRST_TOTALS, WARP, Nest
from quatjax._compiler.layouts import Layout, Shape
from quatjax._compiler.operations import Op
from quatjax._compiler.scripts.assembly import Assembly
from quatjax._compiler.scripts.nests import nests_of
from quatjax._compiler.scripts.routines import Vectors
from quatjax._compiler.scripts.statements import Buffer, Script

_ENOUGH_WARPS = 1024  # to fill a large device. Fewer problems get more workers each
_MOST_WARPS, _MOST_BYTES = (
    4096,
    2**30,
)  # of a launch, which must not hold a display for long
_CHECKED_PROBLEMS, _CHECKED_LANES, _CHECKED_ROUNDS = 43, 8, 5  # each leaves a tail


class _Program(NamedTuple):
    kernel: device.Kernel
    words: Tensor
    vectors: Vectors
    workspace_bytes: int

    def launch(self, count: int, homes: Sequence[Tensor]) -> None:
        """Each home is contiguous, and has `count` rows or one."""
        lanes, size = self.vectors.lanes, self.workspace_bytes
        warps = min(-(-count // lanes), _MOST_WARPS, _MOST_BYTES // size + 1)
        workspaces = self.words.new_empty(warps * size, dtype=torch.uint8)
        words = self.words.data_ptr(), len(self.words), workspaces.data_ptr(), size, lanes
        places = [(x.data_ptr(), x.shape[1] * x.itemsize * (len(x) > 1)) for x in homes]
        for first in range(0, count, warps * lanes or 1):
            grid = min(warps, -(-(count - first) // lanes)), WARP
            arguments = *words, first, count, *itertools.chain(*places)
            device.launch(self.kernel, device.index_of(self.words), *grid, *arguments)


def _sample_walks(nest: Nest) -> tuple[Shape, list[Shape]]:
    """Short extents for its loops, and the strides of each walk over them."""
    extents = tuple(_CHECKED_ROUNDS if k == nest.longest else 2 for k in range(nest.rank))
    strides = [Layout.contiguous(extents, ()).strides] * (max(nest.walks) + 1)
    for walk, (_, reducer) in zip(
        nest.walks[nest.body.loads :], nest.body.stores, strict=True
    ):
        if reducer:
            strides[walk] = strides[walk][: nest.kept] + (0,) * nest.reduced
    return extents, strides


def _evaluate(nest: Nest, operands: Sequence[Tensor], slacks: Sequence[Tensor]) -> None:
    """Write what it must store. A sum has a slack, for its order is not the kernel's."""
    like, loads, stores = operands[0], nest.body.loads, nest.body.stores
    firsts = [like.new_full((), FIRST_TOTALS[x]) for _, x in stores if x]
    listing = nest.body.listing(like.itemsize)
    found = reference.on_operators(listing, [*operands[:loads], *firsts], like)
    reduced, first = tuple(range(-nest.reduced, 0)), (..., *[0] * nest.reduced)
    for k, (x, (_, reducer)) in enumerate(zip(found, stores, strict=True), loads):
        terms = x.expand_as(like)
        if reducer is Op.ADD:
            most = 4 * _CHECKED_ROUNDS * 2**nest.reduced * torch.finfo(like.dtype).eps
            operands[k][first] = terms.sum(reduced)
            slacks[k][first] = most * terms.abs().sum(reduced)
        elif reducer:
            operands[k][first] = terms.amax(reduced)
        else:
            operands[k].copy_(terms)


def _check(kernel: device.Kernel, nests: Sequence[Nest], homes: int, like: Tensor) -> None:
    """A program of its own fetches hard numbers, runs each nest, and puts them back."""
    count, vectors = _CHECKED_PROBLEMS, Vectors(like.itemsize, _CHECKED_LANES)
    walks = list(map(_sample_walks, nests))
    sizes = [
        math.prod(x) for nest, (x, _) in zip(nests, walks, strict=True) for _ in nest.walks
    ]
    memory = reference.hard_numbers([(x,) for x in [1, *sizes]], count, like)
    memory[:, 0] = 1  # a flag that is set
    wanted, slack = memory.clone(), torch.zeros_like(memory)
    starts, size, words = itertools.accumulate([1, *sizes]), memory.shape[1], list[int]()
    for routine, (nest, (extents, strides)) in enumerate(zip(nests, walks, strict=True)):
        offsets = list(itertools.islice(starts, len(nest.walks)))
        words += [len(COMMON) + routine, *extents]
        words += [x * vectors.bytes for x in itertools.chain(*strides, offsets)]
        views = [
            ((count, *extents), (size, *strides[k]), offset)
            for k, offset in zip(nest.walks, offsets, strict=True)
        ]
        _evaluate(nest, *([x.as_strided(*view) for view in views] for x in (wanted, slack)))
    jump, if_none, fetch, put = map(COMMON.index, ("jump", "if_none", "fetch", "put"))
    # The branch to the end must not be taken, and the first jump must pass the second.
    end = len(words) + 15
    words = [
        fetch,
        0,
        size,
        0,
        if_none,
        end,
        0,
        jump,
        11,
        jump,
        end,
        *words,
        put,
        0,
        size,
        0,
    ]
    program = _Program(
        kernel, like.new_tensor(words, dtype=torch.int64), vectors, size * vectors.bytes
    )
    program.launch(count, [memory] * homes)
    reference.require_agreement(memory, wanted, slack)


def _rows(x: Tensor, dtype: torch.dtype) -> Tensor:
    x = x.detach() if x.stride(0) else x.detach()[:1]
    return x.to(dtype).reshape(len(x), math.prod(x.shape[1:])).contiguous()


class Executable:
    def __init__(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
    ) -> None:
        self._tables = [np.frombuffer(x, script.dtype)[None] for x in script.tables]
        self._dtype, self._outputs = getattr(torch, script.dtype.name), outputs
        nests, given = nests_of(script.block, outputs), [*inputs, *script.tables.values()]
        self._assembly = functools.cache(
            lambda lanes: Assembly(nests, given, outputs, Vectors(script.itemsize, lanes))
        )
        self._nests, self._routines = interpreter.numbered(self._assembly(1).instructions)
        self._homes, self._kernel = len(given) + len(outputs), Checked(self._built)
        self._constants: dict[tuple[int, torch.device], list[Tensor]] = {}

    def sources(self) -> list[str]:
        return interpreter.sources(self._nests, self._homes, self._dtype.itemsize)

    def _built(self, like: Tensor) -> device.Kernel:
        (kernel,) = device.kernels([self.sources()], device.index_of(like))
        _check(kernel, self._nests, self._homes, like)
        return kernel

    def __call__(self, count: int, tensors: Sequence[Tensor]) -> list[Tensor]:
        rows = [_rows(x, self._dtype) for x in tensors]
        found: list[Tensor] = self._kernel.run(functools.partial(self._launch, count), rows)
        return found

    def _launch(
        self, count: int, kernel: device.Kernel, rows: list[Tensor]
    ) -> list[Tensor]:
        like, lanes = rows[0], min(WARP, 1 << (count // (2 * _ENOUGH_WARPS)).bit_length())
        assembly, key = self._assembly(lanes), (lanes, like.device)
        if key not in self._constants:
            arrays = assembly.words(self._routines), *self._tables
            self._constants[key] = [torch.tensor(x, device=like.device) for x in arrays]
        words, *tables = self._constants[key]
        outputs = [like.new_empty(count, x.size) for x in self._outputs]
        program = _Program(kernel, words, assembly.vectors, assembly.workspace_bytes)
        program.launch(count, [*rows, *tables, *outputs])
        return outputs
