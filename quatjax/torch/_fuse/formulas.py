"""A graph with its numbers, and its run on tensors: as a loop, or else on operators."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.recorder.recording import Recording, record
from quatjax._backends.recorder.structures import Element
from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.launch import KEPT
from quatjax._backends.torch.fusion.programs import Program
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.torch.fusion.targets import Target
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Shape
from quatjax._compiler.lowering import lowered
from quatjax._compiler.tracing import Symbolic
from quatjax.torch._calls import backend_now
from quatjax.torch._fuse.graph import Graph
from quatjax.torch._fuse.on_operators import evaluated


class Formula(NamedTuple):
    """A graph, and the values of its constants."""

    graph: Graph
    numbers: bytes
    """As float64."""
    varying: tuple[int, ...] = ()
    """The places of those that a loop takes as one more input. They are 0 in `numbers`."""

    @property
    def elements(self) -> Sequence[Shape]:
        return [x.element.shape for x in self.graph.inputs]

    def recording(self, itemsize: int) -> Recording:
        return _recording(self, itemsize)

    def on_batches(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        dtype = next((x.dtype for x in tensors if x.is_floating_point()), torch.float32)
        numbers = np.frombuffer(self.numbers).tolist()
        return evaluated(self.graph, numbers, *(x.to(dtype) for x in tensors))


def _on_symbols(formula: Formula, *inputs: Symbolic) -> tuple[Symbolic, ...]:
    graph, tape = formula.graph, inputs[0].tape
    nodes = np.empty(graph.cell_count, object)
    for block, x in zip(graph.inputs, inputs, strict=False):
        nodes[block.span] = x.cells.ravel()
    numbers = list(map(tape.constant, np.frombuffer(formula.numbers).tolist()))
    for place, x in zip(formula.varying, inputs[-1].cells.flat, strict=False):
        numbers[place] = x
    rest = iter(numbers)
    for block in graph.constants:
        nodes[block.span] = list(itertools.islice(rest, block.cells.size))

    def read(operand: Any) -> Any:
        return nodes[operand.cells.ravel()].reshape(operand.shape)

    for operation, operands, results in graph.steps:
        span = slice(results[0].start, results[-1].span.stop)
        nodes[span] = list(operation.on_nodes(tape, list(map(read, operands))))
    return tuple(Symbolic(tape, read(x)) for x, _ in graph.outputs)


@functools.lru_cache(128)
def _recording(formula: Formula, itemsize: int) -> Recording:
    elements = [Element(x.element.shape) for x in formula.graph.inputs]
    elements += [Element((len(formula.varying),))] * bool(formula.varying)
    return record(functools.partial(_on_symbols, formula), elements, itemsize)


class _Seen:
    """The numbers that one graph has come with."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.first = graph, np.empty(0, np.int64)
        self.has_varied = np.empty(0, bool)


_seen = functools.lru_cache(KEPT)(_Seen)


def formula_of(graph: Graph, numbers: Sequence[float]) -> tuple[Formula, tuple[float, ...]]:
    """With the values of its varying numbers.

    A number that has once differed, such as a weight on a schedule, is an input from then
    on, so that no further value of it compiles a loop.
    """
    seen, values = _seen(graph), np.array(numbers, float)
    if len(seen.first) != len(values):
        seen.has_varied, seen.first = np.zeros(len(values), bool), values.view(np.int64)
    seen.has_varied = has_varied = seen.has_varied | (values.view(np.int64) != seen.first)
    fixed, varying = np.where(has_varied, 0, values), np.flatnonzero(has_varied)
    formula = Formula(seen.graph, fixed.tobytes(), tuple(varying.tolist()))
    return formula, tuple(values[varying].tolist())


def warn_of_operators(label: str, reason: str) -> None:
    message = f"{label}: a derivative runs on PyTorch's operators, for {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@contextlib.contextmanager
def _unless_too_long(label: str) -> Iterator[None]:
    try:
        yield
    except UnfusableError as reason:
        raise RuntimeError(
            f"{label}: the function is too long for one loop, for {reason}; fuse a part of "
            "it, or make its elements smaller"
        ) from None


def _in_place_of_a_loop(
    label: str,
    formula: Formula,
    dtype: torch.dtype,
    known: Sequence[float],
    *tensors: Tensor,
) -> Sequence[Tensor]:
    """One element on operators, for a program that has found no loop after all."""
    with _unless_too_long(label):
        lowered(formula.recording(dtype.itemsize).listing)
    if enabled_here.get() and private.can_hold_a_loop():
        warn_of_operators(label, "its loop would be too long, or a rule in it has none")
    numbers = np.frombuffer(formula.numbers).tolist()
    if formula.varying:
        values = known or private.innermost(tensors[-1]).reshape(-1).tolist()
        for place, value in zip(formula.varying, values, strict=False):
            numbers[place] = value
    inputs = tensors[: len(formula.graph.inputs)]
    found = call_on(backend_now(), evaluated, formula.graph, numbers, *inputs)
    return [x.to(dtype) for x in found]


@functools.lru_cache(KEPT)
def program_of(
    label: str,
    target: Target,
    formula: Formula,
    dtype: torch.dtype,
    known: tuple[float, ...] = (),
) -> Program:
    """If the varying numbers are `known`, operators need not read them from a device."""
    with _unless_too_long(label):
        recording = formula.recording(dtype.itemsize)
    on_operators = functools.partial(_in_place_of_a_loop, label, formula, dtype, known)
    return Program.of(target, recording, on_operators)
