"""A listing or a script as machine code, and its calls on the memory of CPU tensors."""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.threads import TEAM, on_each
from quatjax._compiler.ir import Listing, Tape
from quatjax._compiler.layouts import Layout, Shape, Signature
from quatjax._compiler.llvm import driver, engine, movers
from quatjax._compiler.llvm.builder import Builder
from quatjax._compiler.llvm.engine import obstacle as obstacle
from quatjax._compiler.llvm.printer import Printer
from quatjax._compiler.llvm.schedules import Kernel, scheduled
from quatjax._compiler.lowering import work
from quatjax._compiler.scripts.executable import Executable, Threads
from quatjax._compiler.scripts.statements import Buffer, Script

WORK_OF_A_LAUNCH = 1_000_000
_LEAST_WORK_OF_A_TEAM = 2_000_000  # additions: some 50 µs, which waking a team can take
_DRIVE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p)


@functools.cache
def _routines(itemsize: int, lanes: int) -> engine.Code:
    """The driver, and every mover that a layout could need: a new one compiles nothing."""
    module, printers = Builder(itemsize, lanes), movers.routines(itemsize)
    driver.write(module)
    for name, write in printers.items():
        with module.function(name, driver.ROUTINE) as code:
            write(code)
    return engine.compiled(module.text(), ["drive", *printers])


class _Loop:
    def __init__(self, listing: Listing, signature: Signature) -> None:
        itemsize, lanes = listing.itemsize, engine.lanes(listing.itemsize)
        printer = Printer(listing, signature, lanes)
        code = engine.compiled(printer.printed(), ["kernel"], is_hurried=printer.is_hurried)
        routines = _routines(itemsize, lanes)
        self._code = code, routines  # which every launcher keeps, through its loop
        self._drive = _DRIVE(routines.addresses["drive"])
        self._kernel = Kernel(
            address=code.addresses["kernel"],
            itemsize=itemsize,
            lanes=lanes,
            work=work(listing),
            parking=printer.parking,
            operands_read=printer.operands_read(),
            movers=routines.addresses,
        )

    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        schedule = scheduled(self._kernel, batch, inputs, outputs)
        specs, adders = [], {}
        for k, layout in enumerate(outputs):
            written = layout
            if (copies := schedule.partial_sums[k]) > 1:
                written = Layout.contiguous((copies, *layout.shape), ())
                adders[k] = _identity(self._kernel.itemsize).launcher(
                    written.shape, [written], [layout._replace(element_rank=0)]
                )
            specs.append((written.shape, written.strides))
        is_shared = TEAM and schedule.tasks > 1 and schedule.work >= _LEAST_WORK_OF_A_TEAM
        call = driver.packer(schedule.words, TEAM, len(inputs) + len(outputs))

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            results = list(itertools.starmap(tensors[0].new_empty_strided, specs))
            threads = torch.get_num_threads() if is_shared else 1
            addresses = map(Tensor.data_ptr, (*tensors, *results))
            if not self._drive(call(threads, *addresses)):
                raise MemoryError("a fused call found no memory to work in")
            for k in adders:
                (results[k],) = adders[k]([results[k]])
            return results

        return launch


@functools.cache
def _identity(itemsize: int) -> _Loop:
    """Of one number. It adds up partial sums."""
    tape = Tape(itemsize)
    return _Loop(Listing(tape, [tape.input()]), Signature(((),), ((),)))


def compiled(listing: Listing, signature: Signature) -> _Loop:
    _identity(listing.itemsize)  # now, so that a new shape compiles nothing
    return _Loop(listing, signature)


def executable(
    script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
) -> Callable[[int, Sequence[Tensor]], list[Tensor]]:
    on_arrays = Executable(script, inputs, outputs)

    def run(count: int, rows: Sequence[Tensor]) -> list[Tensor]:
        team = Threads(torch.get_num_threads() if TEAM else 1, on_each)
        found = on_arrays(count, [x.numpy() for x in rows], team)
        return list(map(torch.from_numpy, found))

    return run
