"""Runs a user's function on stand-ins for one element, and watches its operators."""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from quatjax._api.arguments import broadcast_batches
from quatjax._backends import call_on
from quatjax._backends.protocol import Options, PerElement
from quatjax._backends.recorder.recording import Variant, recording_of
from quatjax._backends.recorder.structures import Element, elements_in, nested
from quatjax._backends.torch import private, streams
from quatjax._backends.torch.eager import tensors_in
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Shape
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import backend, errors
from quatjax.torch._fuse.calls import Call, Callee, LibraryFunction
from quatjax.torch._fuse.dispatch_mode import DispatchMode
from quatjax.torch._fuse.function_mode import FunctionMode
from quatjax.torch._fuse.graph import Operand
from quatjax.torch._fuse.memory import Memory, kind_of, replaced

_one_at_a_time = threading.RLock()  # PyTorch keeps some of its modes' state in globals


def _mapped_axis_first(
    size: int,
    axes: Sequence[int | None],
    tensors: Sequence[Tensor],
    elements: Sequence[Shape],
) -> list[Tensor]:
    """For a `torch.vmap` inside the function."""
    pairs = zip(tensors, axes, strict=True)
    moved = [x.expand(size, *x.shape) if k is None else x.movedim(k, 0) for x, k in pairs]
    ranks = [
        x.ndim + x.is_complex() - len(own) for x, own in zip(moved, elements, strict=True)
    ]
    return [
        x[(slice(None), *[None] * (max(ranks) - rank))]
        for x, rank in zip(moved, ranks, strict=True)
    ]


class Tracer:
    """One run of one function. A tensor that the function has not made is closed over."""

    def __init__(
        self, label: str, dtype: torch.dtype, most_cells: float = math.inf
    ) -> None:
        self.label, self.dtype, self.memory = label, dtype, Memory(most_cells)
        self.closed_over: list[Tensor] = []
        """They follow the arguments as inputs."""
        self.pinned: list[Tensor] = []
        """Closed-over integers and booleans, which are constants so that they can index."""
        self.is_at_work = False
        """Whether the calls that the modes see are the tracer's own."""
        self._outer: Tracer | None = tracer_here.get()
        self._stand_ins: dict[int, Tensor] = {}
        self._operator: str | None = None

    def run(self, function: Callable[[], Any]) -> Any:
        token = tracer_here.set(self)
        try:
            with _one_at_a_time, FunctionMode(self), DispatchMode(self):
                return function()
        finally:
            tracer_here.reset(token)

    @contextlib.contextmanager
    def naming(self, operator: str) -> Iterator[None]:
        """A refusal names the outermost operator, which is the one that the user wrote."""
        outer, self._operator = self._operator, self._operator or operator
        try:
            yield
        except UnfusableError as reason:
            raise errors.refusal(self.label, self._operator, str(reason)) from None
        finally:
            self._operator = outer

    def is_traced(self, x: Tensor) -> bool:
        with private.without_function_modes():
            x = private.innermost(x)
            return self.memory.holds(x) and self.memory.is_traced(x)

    def sees_traced(self, values: Iterable[Any]) -> bool:
        return any(self.is_traced(self.stand_in(x)) for x in tensors_in(values))

    def stand_in(self, x: Tensor) -> Tensor:
        with private.without_function_modes():
            if self.memory.holds(private.innermost(x)):
                return x
        if id(x) not in self._stand_ins:
            with private.unwatched():
                self._stand_ins[id(x)] = self._of_closed_over(x)
        return self._stand_ins[id(x)]

    def _of_closed_over(self, x: Tensor) -> Tensor:
        if x.is_complex() or x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{self.label}: a closed-over tensor must be real and dense")
        is_known = spec_of(x) and not (self._outer and self._outer.is_traced(x))
        # A capture cannot read a device's integers.
        if is_known and not (x.is_floating_point() or streams.is_capturing(x.device)):
            self.pinned.append(x)
            return self.memory.keep(x.to("cpu", copy=True), is_input=True)
        self.closed_over.append(x)
        if not x.is_floating_point():  # a compiler hides what would be a constant index
            self.memory.longest_choice = sys.maxsize
        dtype = (
            torch.promote_types(x.dtype, self.dtype) if x.is_floating_point() else x.dtype
        )
        return self.memory.input(tuple(map(int, x.shape)), dtype)

    def public_call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Of anything that `quatjax.torch` mirrors."""
        if function.__name__ == "linear":  # a head's layer, whose care a loop does not need
            return functional.linear(*args[1:])
        args, kwargs = replaced((args, kwargs), self.stand_in)
        with self.naming(function.__name__):
            return call_on(backend, function, *args, **kwargs)

    def library_call(
        self, function: PerElement, arrays: Mapping[str, Tensor], options: Options
    ) -> Any:
        with private.unwatched():
            batches = function.batches(arrays)
            broadcast_batches(function.label, batches)
            elements = tuple(
                Element(tuple(x.shape[len(batches[k]) :]), kind_of(x.dtype))
                for k, x in arrays.items()
            )
            dtype = next(iter(arrays.values())).dtype.to_real()
            variant = Variant(function, options, dtype.itemsize, tuple(arrays), elements)
            try:
                result = recording_of(variant).result
            except UnfusableError as reason:
                raise UnfusableError(f"has no loop: {reason}") from None
        callee = LibraryFunction(variant)
        found = self.call(callee, arrays.values(), elements_in(result), dtype)
        return nested(result, iter(found))

    def call(
        self,
        callee: Callee,
        tensors: Iterable[Tensor],
        results: Sequence[Element],
        dtype: torch.dtype,
    ) -> list[Tensor]:
        """A step that maps the callee over the batch that these tensors have."""
        tensors, elements = list(map(self.stand_in, tensors)), callee.elements
        if private.is_in_an_autograd_function():
            raise UnfusableError(errors.HAS_ITS_OWN_BACKWARD)
        if private.is_under_torch_func():
            if not private.is_mapped(tensors):
                raise UnfusableError(errors.DIFFERENTIATES)

            def rule(size: int, axes: Any, bare: list[Tensor]) -> Any:
                operands = _mapped_axis_first(size, axes, bare, elements)
                found = self.call(callee, operands, results, dtype)
                return found, [0] * len(found)

            return private.mapped_by(rule, tensors)
        dtypes = {"f": dtype, "c": dtype.to_complex(), "i": torch.int64, "b": torch.bool}
        with private.unwatched():
            cells = list(map(self.memory.read, tensors))
            pairs = list(zip(cells, elements, strict=True))
            batch = np.broadcast_shapes(*(x.shape[: x.ndim - len(own)] for x, own in pairs))
            operands = [
                Operand.of(x[(None,) * (len(batch) + len(own) - x.ndim) + (...,)])
                for x, own in pairs
            ]
            spread = [x._replace(shape=batch + x.shape) for x in results]
            found = self.memory.step(Call(callee), operands, *spread)
            return [
                self.memory.holding(x, dtypes[own.kind])
                for x, own in zip(found, results, strict=True)
            ]
