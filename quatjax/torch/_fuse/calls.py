"""A call of a quatjax function, or of another fused one, as a step with its own listing."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from quatjax._backends import xp
from quatjax._backends.recorder.recording import Recording, Variant, recording_of
from quatjax._compiler.ir import Node, Tape
from quatjax._compiler.layouts import Shape
from quatjax.torch._fuse.graph import Nodes


class Callee(Protocol):
    @property
    def elements(self) -> Sequence[Shape]:
        """Of its real operands."""

    def recording(self, itemsize: int) -> Recording: ...

    def on_batches(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """For real tensors whose batches have one rank."""


class Call(NamedTuple):
    """The operands may have a batch of their own inside the element, all of one rank."""

    callee: Callee

    def ranks(self, _count: int) -> Sequence[int]:
        return list(map(len, self.callee.elements))

    def on_nodes(self, tape: Tape, operands: Sequence[Nodes]) -> Iterable[Node]:
        return self.callee.recording(tape.itemsize).called(tape, operands)

    def on_tensors(self, _rank: int, operands: Sequence[Tensor]) -> Sequence[Tensor]:
        return self.callee.on_batches(operands)


class LibraryFunction(NamedTuple):
    variant: Variant

    @property
    def elements(self) -> Sequence[Shape]:
        return [x.real_shape for x in self.variant.arguments]

    def recording(self, itemsize: int) -> Recording:
        return recording_of(self.variant._replace(itemsize=itemsize))

    def on_batches(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        names, elements = self.variant.names, self.variant.arguments
        rank = tensors[0].ndim - len(elements[0].real_shape)
        arrays = {
            name: torch.view_as_complex(x.contiguous()) if own.kind == "c" else x
            for name, x, own in zip(names, tensors, elements, strict=True)
        }
        found = self._evaluated(arrays, rank)
        results = (
            [x for x in found if x is not None] if isinstance(found, tuple) else [found]
        )
        return [torch.view_as_real(x) if x.is_complex() else x for x in results]

    def _evaluated(self, arrays: dict[str, Tensor], rank: int) -> Any:
        """Some arguments, such as a symmetry group, take no batch."""
        function, options, evaluate = *self.variant[:2], self.variant.evaluate
        rules = vars(function)["arguments"]
        singles = {name: x for name, x in arrays.items() if rules[name].layout == "single"}
        if any(size != 1 for x in singles.values() for size in x.shape[:rank]):
            batch = torch.broadcast_shapes(*(x.shape[:rank] for x in arrays.values()))
            for _ in batch:
                evaluate = torch.vmap(evaluate)
            return evaluate(*(x.expand(*batch, *x.shape[rank:]) for x in arrays.values()))
        arrays = arrays | {name: x[(0,) * rank] for name, x in singles.items()}
        found = xp.fused(function, (), arrays | {name: x for name, x, _ in options})
        return evaluate(*arrays.values()) if found is None else found
