"""A function of one element, as a listing and on operators, and its derivatives."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from quatjax._backends.recorder.recording import Recording
from quatjax._backends.torch.fusion.targets import Target
from quatjax._compiler.derivatives import Gradient, jvp, listing_of
from quatjax._compiler.ir import MOST_NODES, Flags, Listing
from quatjax._compiler.layouts import Signature, for_components

_KEPT = 512
OnOperators = Callable[..., Sequence[Tensor]]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Its operands are real tensors of one float type."""

    target: Target
    dtype: torch.dtype
    most_nodes: int
    signature: Signature
    job: Callable[[], Listing | Gradient]
    """It raises `UnfusableError` if a derivative needs a rule that cannot be recorded."""
    on_operators: OnOperators
    """The same function of one element. It serves under `vmap`, where no loop can."""

    @classmethod
    def of(
        cls,
        target: Target,
        recording: Recording,
        on_operators: OnOperators,
        most_nodes: int = MOST_NODES,
    ) -> Self:
        listing, signature, _ = recording
        dtype = torch.float32 if listing.itemsize == 4 else torch.float64
        return cls(target, dtype, most_nodes, signature, lambda: listing, on_operators)

    @property
    def listing(self) -> Listing:
        return listing_of(self.job())


def _pull_back(
    function: OnOperators, tensors: Sequence[Tensor], wanted: Flags, given: Flags
) -> tuple[tuple[Tensor, ...], Callable[..., tuple[Tensor, ...]]]:
    def of_the_wanted(*moving: Tensor) -> tuple[Tensor, ...]:
        rest, pairs = iter(moving), zip(tensors, wanted, strict=True)
        results = function(*(next(rest) if is_wanted else x for x, is_wanted in pairs))
        return tuple(itertools.compress(results, given))

    return torch.func.vjp(of_the_wanted, *itertools.compress(tensors, wanted))[:2]


@functools.lru_cache(_KEPT)
def backward_of(program: Program, wanted: Flags, given: Flags) -> Program:
    """From the inputs and the `given` outputs' cotangents, to the `wanted` gradients."""
    (inputs, outputs), count = program.signature, len(wanted)

    def job() -> Gradient:
        flags = for_components(wanted, inputs), for_components(given, outputs)
        return Gradient(program.listing, *flags)

    def on_operators(*tensors: Tensor) -> tuple[Tensor, ...]:
        _, pull_back = _pull_back(program.on_operators, tensors[:count], wanted, given)
        return pull_back(tensors[count:])

    signature = Signature(
        (*inputs, *itertools.compress(outputs, given)),
        tuple(itertools.compress(inputs, wanted)),
    )
    return dataclasses.replace(
        program, signature=signature, job=job, on_operators=on_operators
    )


@functools.lru_cache(_KEPT)
def forward_of(program: Program, moving: Flags) -> Program:
    """From the inputs and the `moving` ones' tangents, to the outputs' tangents."""
    (inputs, outputs), count = program.signature, len(moving)

    def job() -> Listing:
        return jvp(program.listing, for_components(moving, inputs))

    def on_operators(*tensors: Tensor) -> tuple[Tensor, ...]:
        # Forward mode cannot be entered again here, so transpose twice.
        every = (True,) * len(outputs)
        values, pull_back = _pull_back(program.on_operators, tensors[:count], moving, every)
        push_forward = torch.func.vjp(pull_back, tuple(map(torch.zeros_like, values)))[1]
        changes: tuple[Tensor, ...] = push_forward(tensors[count:])[0]
        return changes

    signature = Signature((*inputs, *itertools.compress(inputs, moving)), outputs)
    return dataclasses.replace(
        program, signature=signature, job=job, on_operators=on_operators
    )
