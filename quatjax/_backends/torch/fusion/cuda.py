"""A listing as a Triton kernel, and its launches on CUDA tensors."""

import functools
import hashlib
import importlib
import importlib.util
import linecache
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._compiler.cuda.printer import BLOCK, RANK, parameters, printed
from quatjax._compiler.ir import Listing, UnfusableError
from quatjax._compiler.layouts import Layout, Shape, Signature, shared_axes

IS_OPT_IN = True  # until it has been run on a GPU
OPTIONS = {"num_warps": BLOCK // 32, "enable_fp_fusion": False}
"""A fused multiply-add would let two uses of one product round differently."""

failures: list[str] = []
"""Why kernels could not be built."""


@functools.cache
def obstacle() -> str | None:
    return None if importlib.util.find_spec("triton") else "Triton is not installed"


def kernel_of(listing: Listing, signature: Signature) -> Any:
    """It is compiled at its first launch, for any sizes and strides."""
    source, triton = printed(listing, signature), importlib.import_module("triton")
    file = f"<quatjax kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    # Triton reads a kernel's source through this cache, so no file is needed.
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope = {"__name__": __name__, "tl": importlib.import_module("triton.language")}
    exec(compile(source, file, "exec"), scope)
    pointers, numbers = parameters(signature)
    return triton.jit(scope["kernel"], do_not_specialize=[*pointers, *numbers])


class _Loop:
    def __init__(self, listing: Listing, signature: Signature) -> None:
        self._listing, self._signature, self._has_failed = listing, signature, False
        self._kernel: Any = None

    def _launch(self, count: int, tensors: Sequence[Tensor], numbers: list[int]) -> None:
        if self._has_failed:
            raise UnfusableError("Triton could not build its kernel")
        try:
            self._kernel = self._kernel or kernel_of(self._listing, self._signature)
            with torch.cuda.device_of(tensors[0]):
                self._kernel[-(-count // BLOCK),](*tensors, count, *numbers, **OPTIONS)
        # Its compiler, the assembler, the C compiler and the driver each have their own.
        except Exception as error:
            self._has_failed = True
            failures.append(f"{type(error).__name__}: {error}")
            if len(failures) == 1:
                warnings.warn(
                    "quatjax: Triton could not build a kernel, so such calls run on "
                    f"PyTorch's own operators. {failures[0]}",
                    stacklevel=2,
                )
            raise UnfusableError(failures[-1]) from error

    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        axes = shared_axes(inputs, batch)
        if len(axes) > RANK:
            raise UnfusableError("the batch has too many axes that cannot be merged")
        extents, *strides = zip(
            *axes, *[(1, *[0] * len(inputs))] * (RANK - len(axes)), strict=True
        )
        numbers = list(extents[:-1])
        for layout, own in zip(inputs, strides, strict=True):
            numbers += [*own, *layout.strides[len(layout.batch) :]]

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            results = [tensors[0].new_empty((*batch, *x.element)) for x in outputs]
            self._launch(math.prod(batch), [*tensors, *results], numbers)
            # PyTorch sums what was broadcast: atomic sums would differ from run to run.
            pairs = zip(results, outputs, strict=True)
            return [x if y.batch == batch else x.sum_to_size(y.shape) for x, y in pairs]

        return launch


compiled = _Loop
