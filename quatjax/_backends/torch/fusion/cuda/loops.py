"""A listing's kernels: their launches on tensors, and their check."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import device, reference
from quatjax._backends.torch.fusion.cuda.first_use import Checked
from quatjax._compiler.cuda.elementwise import BLOCK, Printer, walks
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature

_MOST_PARKED = 2**30  # bytes; a batch that needs more goes through the stages in parts
_CHECKED_BATCH = 5, 3, 2, 9  # two blocks and a tail, on axes that cannot be merged
_UNTOUCHED = -12345.0


class _Stages(NamedTuple):
    kernels: list[device.Kernel]
    parking: int

    def launch(self, tensors: Sequence[Tensor], count: int, walks: Sequence[int]) -> None:
        """The tensors are the inputs, and then the outputs."""
        like, blocks, parking = tensors[0], -(-count // BLOCK), None
        if self.parking:
            blocks = min(blocks, _MOST_PARKED // (self.parking * like.itemsize) + 1)
            parking = like.new_empty(blocks * self.parking)
        pointers = (
            *map(Tensor.data_ptr, tensors),
            0 if parking is None else parking.data_ptr(),
        )
        index = device.index_of(like)
        for first in range(0, count, blocks * BLOCK):
            for kernel in self.kernels:
                device.launch(kernel, index, blocks, BLOCK, *pointers, first, count, *walks)


def _strided(rows: Tensor, element: Shape) -> Tensor:
    """The same numbers, with their axes reversed in memory and a gap after each."""
    shape = *_CHECKED_BATCH, *element
    memory = rows.new_full((*shape[::-1], 2), math.nan)[..., 0]
    return memory.permute(*range(len(shape))[::-1]).copy_(rows.reshape(shape))


def _check(stages: _Stages, listing: Listing, signature: Signature, like: Tensor) -> None:
    count, known = math.prod(_CHECKED_BATCH), len(signature.inputs)
    rows, sizes = reference.hard_numbers(signature.inputs, count, like), signature.sizes
    inputs = list(map(_strided, rows.split(sizes[:known], 1), signature.inputs))
    layouts = [Layout(tuple(x.shape), x.stride(), x.ndim - 4) for x in inputs]
    outputs = [like.new_full((count + BLOCK, x), _UNTOUCHED) for x in sizes[known:]]
    wanted = torch.cat(outputs, 1)
    stages.launch([*inputs, *outputs], count, walks(_CHECKED_BATCH, layouts) or ())
    for k, x in enumerate(reference.on_operators(listing, rows.unbind(1), like)):
        wanted[:count, k] = x
    reference.require_agreement(torch.cat(outputs, 1), wanted)


def _built(listing: Listing, signature: Signature, like: Tensor) -> _Stages:
    printer = Printer(listing, signature)
    kernels = device.kernels([[x] for x in printer.sources()], device.index_of(like))
    _check(stages := _Stages(kernels, printer.parking), listing, signature, like)
    return stages


def _summed(x: Tensor, shape: Shape) -> Tensor:
    """By PyTorch, whose order is fixed. Atomic sums would differ from run to run."""
    padded = (1,) * (x.ndim - len(shape)) + shape
    axes = [k for k, size in enumerate(padded) if size != x.shape[k]]
    total = x.new_empty(shape)  # no view, for the caller may write to it
    torch.sum(x, axes, keepdim=True, out=total.view(padded))
    return total


class Loop:
    def __init__(self, listing: Listing, signature: Signature) -> None:
        self._stages = Checked(functools.partial(_built, listing, signature))

    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        if (found := walks(batch, inputs)) is None:
            return self._on_copies(batch, inputs, outputs)
        count = math.prod(batch)
        summed = {k: x.shape for k, x in enumerate(outputs) if math.prod(x.batch) < count}
        shapes = [
            (*batch, *x.element) if k in summed else x.shape for k, x in enumerate(outputs)
        ]

        def launch(stages: _Stages, tensors: Sequence[Tensor]) -> list[Tensor]:
            results = list(map(tensors[0].new_empty, shapes))
            stages.launch([*tensors, *results], count, found)
            for k, shape in summed.items():
                results[k] = _summed(results[k], shape)
            return results

        return functools.partial(self._stages.run, launch)

    def _on_copies(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        """Those that have the whole batch, and are contiguous, need only one axis."""
        whole = [Layout.contiguous(batch, x.element) for x in inputs]
        launch = self.launcher(batch, whole, outputs)
        return lambda tensors: launch(
            [
                x.detach().expand(y.shape).contiguous()
                for x, y in zip(tensors, whole, strict=True)
            ]
        )
