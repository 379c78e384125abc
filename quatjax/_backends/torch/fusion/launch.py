"""Runs a program on tensors that no autograd and no transformation is tracking."""

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from quatjax._backends.torch.fusion.programs import Program
from quatjax._backends.torch.fusion.settings import fusing
from quatjax._backends.torch.fusion.stages import Stage
from quatjax._backends.torch.fusion.targets import Launcher
from quatjax._backends.torch.private import as_outside_an_operator
from quatjax._backends.torch.storage import memory_of
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Layout, Shape

KEPT = 512  # launchers, and as many plans; each can be made again without compiling
Batches = tuple[Shape, ...]
"""The batch of each output. Where it is smaller than the whole, the output is summed."""

log = logging.getLogger("quatjax")


class TensorSpec(NamedTuple):
    """All of a tensor but its values."""

    shape: Shape
    strides: Shape | None
    """None while the tensor is traced or transformed."""
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def as_real(self) -> "TensorSpec":
        """That of `torch.view_as_real`, for a complex tensor."""
        if not self.dtype.is_complex:
            return self
        strides = None if self.strides is None else (*(2 * x for x in self.strides), 1)
        return self._replace(
            shape=(*self.shape, 2), strides=strides, dtype=self.dtype.to_real()
        )


def spec_of(x: Any, with_gradients: bool = False) -> tuple[Any, ...] | None:
    """The fields of its `TensorSpec`; None unless its memory holds its value as it is."""
    if type(x) is not Tensor and type(x) is not Parameter:
        return None
    if not (memory := memory_of(x)) or x.is_neg() or x.is_conj():
        return None
    return *memory, x.dtype, x.device, with_gradients and x.requires_grad


def batch_of(x: Any, element: Shape) -> Shape:
    return tuple(x.shape[: x.ndim - len(element)])


def on_operators(
    program: Program, batches: Batches, tensors: Sequence[Tensor]
) -> list[Tensor]:
    own = list(map(batch_of, tensors, program.signature.inputs))
    whole = torch.broadcast_shapes(*own, *batches)
    axes = [0 if batch or k == 0 else None for k, batch in enumerate(own)]
    rows = [
        x if axis is None else x.expand(*whole, *element).reshape(whole.numel(), *element)
        for x, axis, element in zip(tensors, axes, program.signature.inputs, strict=True)
    ]
    results = torch.vmap(program.on_operators, tuple(axes))(*rows)
    return [
        x.reshape((*whole, *element))
        .sum_to_size((*batch, *element))
        .clone(memory_format=torch.contiguous_format)
        for x, batch, element in zip(
            results, batches, program.signature.outputs, strict=True
        )
    ]


@functools.lru_cache(KEPT)
def launcher(program: Program, batches: Batches, *specs: Any) -> Launcher:
    """For tensors of the program's type whose specs start with these shapes and strides."""
    elements, results = program.signature
    inputs = [
        Layout(tuple(spec[0]), spec[1], len(element))
        for spec, element in zip(specs, elements, strict=True)
    ]
    outputs = list(map(Layout.contiguous, batches, results))
    whole = np.broadcast_shapes(*(x.batch for x in inputs), *batches)
    if not math.prod(whole):
        return lambda tensors: [tensors[0].new_zeros(x.shape) for x in outputs]
    try:
        stage = Stage(
            program.target, program.most_nodes, program.job(), whole, inputs, outputs
        )
        by_loops = stage.launcher()
    except UnfusableError as reason:
        log.info("A call or a derivative runs on PyTorch's operators: %s.", reason)
        return functools.partial(on_operators, program, batches)

    def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
        try:
            return by_loops(tensors)
        except UnfusableError:  # a kernel has failed its check, or cannot be checked now
            with fusing(False), as_outside_an_operator():
                return on_operators(program, batches, tensors)

    return launch


def launched(program: Program, batches: Batches, tensors: Sequence[Tensor]) -> list[Tensor]:
    # A hook on saved tensors may hand back any type, and a tangent may be wider.
    tensors = [x if x.dtype == program.dtype else x.to(program.dtype) for x in tensors]
    specs = list(map(spec_of, tensors))
    if not all(specs):  # a copy is all that a lazy view lacks
        tensors = [x if spec else x.clone() for x, spec in zip(tensors, specs, strict=True)]
        specs = list(map(spec_of, tensors))
    if all(specs):
        return launcher(program, batches, *specs)(tensors)
    return on_operators(program, batches, tensors)
