"""A listing as machine code, and its calls on the memory of CPU tensors."""

import ctypes
import functools
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.threads import run_parts
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature, shared_axes
from quatjax._compiler.llvm import engine, transfers
from quatjax._compiler.llvm.builder import Builder
from quatjax._compiler.llvm.engine import obstacle as obstacle
from quatjax._compiler.llvm.printer import Printer
from quatjax._compiler.lowering import work

IS_OPT_IN = False
_MOST_SHUFFLED = 16  # components; the shuffles of a larger element are slow to compile
# Operations on single numbers, for some 0.4 ms. Waking a thread can take a quarter of that.
_WORK_OF_A_THREAD = 24_000_000
_WORK_OF_A_TRANSFER = 8  # for each number, where memory sets the pace


@functools.cache
def _routine(write: Callable[..., None], itemsize: int, **options: Any) -> int:
    """The address of a function of `_compiler/llvm/transfers.py`."""
    code = Builder(itemsize, engine.lanes(itemsize))
    write(code, **options)
    if write is transfers.transfer:
        return engine.compiled(lambda x: code.function(x, "ptr", transfers.TRANSFER))
    code.do("ret void")
    return engine.compiled(lambda x: code.function(x, "void", transfers.MOVER))


def _words(mover: int, axes: list[tuple[int, ...]], offsets: list[int]) -> bytes:
    words = [mover, len(axes), *itertools.chain(*axes), *offsets]
    return struct.pack(f"{len(words) + 1}q", len(words) + 1, *words)


def _lending(size: int, run: Callable[..., None], *arguments: Any) -> None:
    memory = torch.empty(size, dtype=torch.uint8, device="cpu")  # aligned for any vector
    run(*arguments, memory.data_ptr())


class _Loop:
    def __init__(self, listing: Listing, signature: Signature) -> None:
        itemsize = listing.itemsize
        self._work = work(listing) + _WORK_OF_A_TRANSFER * sum(signature.sizes)
        self.lanes = engine.lanes(itemsize)
        transfer = _routine(transfers.transfer, itemsize)
        printer = Printer(listing, signature, self.lanes)
        address = engine.compiled(lambda x: printer.printed(x, transfer))
        pointers = [ctypes.c_void_p] * (len(signature.sizes) + bool(printer.borrowed))
        kinds = ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64, *pointers
        self._run: Callable[..., None] = ctypes.CFUNCTYPE(None, *kinds)(address)
        if printer.borrowed:
            self._run = functools.partial(_lending, printer.borrowed * itemsize, self._run)

        # Every mover that a layout could need, so that a new one compiles nothing.
        def mover(write: Callable[..., None], **options: Any) -> int:
            return _routine(write, itemsize, **options)

        def in_order(size: int, reads: bool) -> int:
            if size > _MOST_SHUFFLED:
                return mover(transfers.strided, reads=reads)
            return mover(transfers.contiguous, reads=reads, size=size)

        self._readers = [in_order(math.prod(shape), True) for shape in signature.inputs]
        self._writers = [in_order(math.prod(shape), False) for shape in signature.outputs]
        self._strided = mover(transfers.strided, reads=True)
        self._repeated = mover(transfers.repeated)
        self._sums = [
            mover(x) for x in (transfers.summed_into_one, transfers.summed_into_each)
        ]

    def _reading(self, layout: Layout, batch: Shape, in_order: int) -> bytes:
        axes, offsets = shared_axes([layout], batch), layout.offsets()
        stride = axes[0][1]
        is_in_order = [*offsets, stride] == list(range(len(offsets) + 1))
        mover = in_order if is_in_order else self._strided if stride else self._repeated
        return _words(mover, axes, offsets)

    def _summing(self, layout: Layout, batch: Shape) -> tuple[bytes, "_Sums"]:
        sums = _Sums(layout, self.lanes)
        axes = shared_axes([Layout.contiguous(layout.batch, ())], batch)
        return _words(self._sums[axes[0][1]], axes, sums.offsets), sums

    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        count, run = math.prod(batch), self._run
        most_parts = count * self._work // _WORK_OF_A_THREAD
        words = list(map(self._reading, inputs, itertools.repeat(batch), self._readers))
        sums: dict[int, _Sums] = {}
        for k, layout in enumerate(outputs):
            if (own := math.prod(layout.batch)) == count:
                words.append(
                    _words(self._writers[k], shared_axes([layout], batch), layout.offsets())
                )
            else:
                summing, sums[k] = self._summing(layout, batch)
                words.append(summing)
                # Each part has sums of its own, which must not outweigh a whole batch.
                most_parts = min(most_parts, count // own // 2)
        layouts, specs = b"".join(words), [(x.shape, x.strides) for x in outputs]

        def at_once(tensors: Sequence[Tensor]) -> list[Tensor]:
            results = list(itertools.starmap(tensors[0].new_empty_strided, specs))
            run(layouts, 0, count, *map(Tensor.data_ptr, (*tensors, *results)))
            return results

        def in_parts(tensors: Sequence[Tensor]) -> list[Tensor]:
            like, parts = tensors[0], max(min(most_parts, torch.get_num_threads()), 1)
            results = [
                like.new_zeros(parts, sums[k].size)
                if k in sums
                else like.new_empty_strided(*spec)
                for k, spec in enumerate(specs)
            ]

            def run_part(part: int) -> None:
                # It holds the tensors, for it may outlast a caller that is interrupted.
                data = [x.data_ptr() for x in (*tensors, *results)]
                for k, own in sums.items():
                    data[len(tensors) + k] += part * own.size * like.itemsize
                run(layouts, count * part // parts, count * (part + 1) // parts, *data)

            run_parts(run_part, parts)
            return [sums[k].total(x) if k in sums else x for k, x in enumerate(results)]

        return in_parts if sums or most_parts > 1 else at_once


class _Sums:
    """Memory for the gradient of a broadcast argument, in a row for each part of a call.

    A row has a plane for each component's sums, and then one for each one's errors.
    """

    def __init__(self, layout: Layout, lanes: int) -> None:
        plane, components = math.prod(layout.batch) + lanes, math.prod(layout.element)
        self.offsets = [k * plane for k in range(2 * components)]
        self.size, self._shape = 2 * components * plane, layout.shape
        batch, element = (
            Layout.contiguous(x, ()).strides for x in (layout.batch, layout.element)
        )
        self._strides = self.size, *batch, *(plane * x for x in element)

    def total(self, rows: Tensor) -> Tensor:
        return rows.as_strided((len(rows), *self._shape), self._strides).sum(0).contiguous()


compiled = _Loop
