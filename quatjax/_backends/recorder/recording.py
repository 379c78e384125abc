"""A function of one element as a listing, and its calls from other such functions."""

import functools
import importlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._backends import call_on
from quatjax._backends.protocol import Options, PerElement
from quatjax._backends.recorder.structures import (
    Element,
    Structure,
    array_of,
    as_inputs,
    elements_in,
    nested,
    numbers_in,
    structure_of,
)
from quatjax._compiler.ir import MOST_NODES, Listing, Node, Tape
from quatjax._compiler.layouts import Signature
from quatjax._compiler.masking import Masking
from quatjax._compiler.tracing import Symbolic

MOST_NODES_OF_A_CALL = 24_000
"""For the library's own functions, which have a quick way on operators too: a second."""


class Recording(NamedTuple):
    listing: Listing
    signature: Signature
    result: Structure

    def called(self, tape: Tape, operands: Sequence[NDArray[Any]]) -> Iterator[Node]:
        """A `CALL` for each element of arrays of nodes, whose batches broadcast.

        It gives the numbers of the first output over the whole batch, and then the next.
        """
        pairs = list(zip(operands, self.signature.inputs, strict=True))
        batch = np.broadcast_shapes(*(x.shape[: x.ndim - len(own)] for x, own in pairs))
        rows = [
            np.broadcast_to(x, batch + own).reshape(math.prod(batch), math.prod(own))
            for x, own in pairs
        ]
        calls = [iter(tape.call(self.listing, x)) for x in np.concatenate(rows, 1).tolist()]
        for element, results in itertools.product(self.signature.outputs, calls):
            yield from itertools.islice(results, math.prod(element))


def record(
    function: Callable[..., Any],
    arguments: Sequence[Element],
    itemsize: int,
    most_nodes: int = MOST_NODES,
) -> Recording:
    """One run of a function on `Symbolic` arrays. It is masked as a whole."""
    recorder = importlib.import_module("quatjax._backends.recorder.backend")
    tape = Tape(itemsize, most_nodes)
    result = call_on(recorder, function, *(as_inputs(tape, x) for x in arguments))
    outputs, structure = numbers_in(result), structure_of(result)
    shapes = (tuple(x.real_shape for x in xs) for xs in (arguments, elements_in(structure)))
    masking = Masking.of_values(len(tape.inputs), len(outputs))
    return Recording(Listing(tape, outputs, masking), Signature(*shapes), structure)


class Variant(NamedTuple):
    """All that selects a public function's listing: no batch shape, and no number."""

    function: PerElement
    options: Options
    itemsize: int
    names: tuple[str, ...]
    arguments: tuple[Element, ...]

    def evaluate(self, *arrays: Any) -> Any:
        return self.function.evaluate(
            dict(zip(self.names, arrays, strict=True)), self.options
        )


@functools.lru_cache(512)
def recording_of(variant: Variant) -> Recording:
    return record(
        variant.evaluate, variant.arguments, variant.itemsize, MOST_NODES_OF_A_CALL
    )


def fused(function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """A public call inside a recording: for each element, a `CALL` of its own listing."""
    arrays, options = function.bind(args, kwargs)
    for name, x in arrays.items():
        kinds = "fc" if function.takes_complex(name) else "f"
        if type(x) is not Symbolic or x.dtype.kind not in kinds:
            return None
    if any(x.is_linear for x in numbers_in(arrays)):  # inside a rule
        return None
    batches, tape = function.batches(arrays), next(iter(arrays.values())).tape
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:  # the general way names the arguments
        return None
    elements = [
        Element(x.shape[len(batches[k]) :], x.dtype.kind) for k, x in arrays.items()
    ]
    variant = Variant(function, options, tape.itemsize, tuple(arrays), tuple(elements))
    recording = recording_of(variant)
    operands = [
        np.array(numbers_in(x), object).reshape(Element(x.shape, x.dtype.kind).real_shape)
        for x in arrays.values()
    ]
    numbers = recording.called(tape, operands)
    found = (array_of(tape, x, numbers, batch) for x in elements_in(recording.result))
    return nested(recording.result, found)
