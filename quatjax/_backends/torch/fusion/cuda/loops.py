"""A listing's kernels, and their launches on tensors."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import device
from quatjax._backends.torch.fusion.cuda.checks import check_listing
from quatjax._backends.torch.fusion.cuda.first_use import Checked
from quatjax._compiler.cuda.elementwise import BLOCK, Printer, walks
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature

_MOST_PARKED = 2**30  # bytes; a batch that needs more goes through the stages in parts


class _Stages(NamedTuple):
    kernels: list[device.Kernel]
    parking: int

    def launch(self, tensors: Sequence[Tensor], count: int, walks: Sequence[int]) -> None:
        """The tensors are the inputs, and then the outputs."""
        like, blocks = tensors[0], -(-count // BLOCK)
        pointers, index = [*map(Tensor.data_ptr, tensors), 0], device.index_of(like)
        if self.parking:
            blocks = min(blocks, _MOST_PARKED // (self.parking * like.itemsize) + 1)
            parking = like.new_empty(blocks * self.parking)
            pointers[-1] = parking.data_ptr()
        for first in range(0, count, blocks * BLOCK):
            for kernel in self.kernels:
                device.launch(kernel, index, blocks, BLOCK, *pointers, first, count, *walks)


def _built(listing: Listing, signature: Signature, like: Tensor) -> _Stages:
    printer = Printer(listing, signature)
    kernels = device.kernels([[x] for x in printer.sources()], device.index_of(like))
    stages = _Stages(kernels, printer.parking)
    check_listing(stages.launch, listing, signature, like)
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

        def copied(x: Tensor, layout: Layout) -> Tensor:
            return x.detach().expand(layout.shape).contiguous()

        return lambda tensors: launch(list(map(copied, tensors, whole)))
