"""A function of one element, recorded as listings for its value and for its gradient."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quatjax._backends import call_on
from quatjax._backends.protocol import Options, PerElement
from quatjax._backends.recorder import backend as recorder
from quatjax._compiler.derivatives import Dual, transposed
from quatjax._compiler.ir import Listing, Node, Tape
from quatjax._compiler.tracing import Symbolic

Mask = tuple[bool, ...]


class Element(NamedTuple):
    """One element of an argument or a result. A complex one ends in an axis of two."""

    shape: tuple[int, ...]
    kind: str = "f"  # as in NumPy

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Variant:
    """All that selects a loop: no batch shape, and no number."""

    function: PerElement
    options: Options
    itemsize: int
    names: tuple[str, ...]
    arguments: tuple[Element, ...]


class Results(NamedTuple):
    """What a function returns."""

    elements: tuple[Element, ...]
    differentiable: Mask
    """Whether each depends on an argument that requires a gradient."""
    container: Any
    """The kind of tuple; None for a lone array."""


class Recording:
    """One run of the function on symbols, with tangents where `requires_grad` says so."""

    def __init__(self, variant: Variant, requires_grad: Mask) -> None:
        self._tape, self._variant, self._requires_grad = (
            Tape(variant.itemsize),
            variant,
            requires_grad,
        )
        arrays = {name: self._argument(k) for k, name in enumerate(variant.names)}
        result = call_on(recorder, variant.function.evaluate, arrays, variant.options)
        container = type(result) if isinstance(result, tuple) else None
        results = result if container else (result,)
        reals = list(map(_as_real, results))
        self._cells: list[list[Dual]] = [list(x.cells.flat) for x in reals]
        self.results = Results(
            tuple(
                Element(x.shape, y.dtype.kind) for x, y in zip(reals, results, strict=True)
            ),
            tuple(any(x.tangent.is_linear for x in cells) for cells in self._cells),
            container,
        )

    def _nodes(self, operation: str, operand: int, size: int) -> list[Node]:
        return [self._tape.node(operation, (), (operand, k)) for k in range(size)]

    def _argument(self, operand: int) -> Symbolic:
        element = self._variant.arguments[operand]
        values = self._nodes("input", operand, element.size)
        tangents = [self._tape.zero] * element.size
        if self._requires_grad[operand]:
            tangents = self._nodes("tangent", operand, element.size)
        x = Symbolic.of(self._tape, list(map(Dual, values, tangents)), element.shape)
        return recorder.complex(x[..., 0], x[..., 1]) if element.kind == "c" else x

    def value(self) -> Listing:
        """From the arguments to the results."""
        outputs = (tuple(x.value for x in cells) for cells in self._cells)
        return self._listing(self._variant.arguments, outputs)

    def gradient(self, given: Mask) -> Listing:
        """From the arguments and the `given` cotangents to the required gradients."""
        inputs, pairs = list(self._variant.arguments), []
        for element, cells, is_given in zip(
            self.results.elements, self._cells, given, strict=True
        ):
            if is_given:
                cotangents = self._nodes("input", len(inputs), element.size)
                pairs += list(zip((x.tangent for x in cells), cotangents, strict=True))
                inputs.append(element)
        sums, nothing = transposed(pairs), self._tape.constant(0)
        # An element with no cotangent adds nothing, even if it is NaN.
        is_used, *others = [x.to("ne", 0) for _, x in pairs] or [nothing < 0]
        for other in others:
            is_used = is_used.to("or", other)
        sums = {x: is_used.to("select", y, 0) for x, y in sums.items() if not x.arguments}
        outputs = (
            tuple(sums.get(x, nothing) for x in self._nodes("tangent", k, inputs[k].size))
            for k in np.flatnonzero(self._requires_grad).tolist()
        )
        return self._listing(inputs, outputs)

    def _listing(self, inputs: Sequence[Element], outputs: Any) -> Listing:
        return Listing(self._tape.itemsize, tuple(x.shape for x in inputs), tuple(outputs))


def _as_real(x: Symbolic) -> Symbolic:
    if x.dtype.kind == "c":
        return recorder.join([x.real, x.imag])
    return recorder.where(x, 1, 0) if x.dtype.kind == "b" else x
