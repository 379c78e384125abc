"""A lowered listing as a kernel with a thread for each element, for any layout.

A long listing is a kernel for each of its stages. They run in turn, and what one leaves for
another is parked in memory.
"""

import math
from collections.abc import Sequence

import numpy as np

from quatjax._compiler.cuda.printer import Statements, preamble
from quatjax._compiler.ir import Listing, Node
from quatjax._compiler.layouts import Layout, Shape, Signature, components, shared_axes
from quatjax._compiler.operations import Op
from quatjax._compiler.staging import parked, staged

BLOCK = 128  # threads
RANK = 4
"""Of a batch, once the axes that all inputs walk alike are merged."""
_MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE = 5_000, 2_500  # nodes, inputs and outputs


def walks(batch: Shape, inputs: Sequence[Layout]) -> list[int] | None:
    """A kernel's last arguments; None if the batch has too many axes."""
    axes = shared_axes(inputs, batch)
    if len(axes) > RANK:
        return None
    axes += [(1, *[0] * len(inputs))] * (RANK - len(axes))
    extents, *strides = zip(*axes, strict=True)
    found = list(extents[:-1])
    for layout, own in zip(inputs, strides, strict=True):
        found += [*own, *layout.strides[len(layout.batch) :]]
    return found


def _opening(signature: Signature) -> list[str]:
    """The head of the kernel, and the lines that find a thread's element."""
    inputs, outputs = (range(len(x)) for x in signature)
    pointers = [f"const real* __restrict__ input{k}" for k in inputs]
    pointers += [f"real* __restrict__ output{k}" for k in outputs]
    words = ["first", "count", *(f"extent{axis}" for axis in range(RANK - 1))]
    for k, shape in enumerate(signature.inputs):
        words += [f"stride{k}_{axis}" for axis in range(RANK)]  # from the innermost out
        words += [f"step{k}_{axis}" for axis in range(len(shape))]
    parameters = [*pointers, "real* __restrict__ parking", *(f"word {x}" for x in words)]
    lines = [
        f'extern "C" __global__ void __launch_bounds__({BLOCK})',
        f"kernel({', '.join(parameters)}) {{",
        f"word index = first + (word)blockIdx.x * {BLOCK} + threadIdx.x, place0 = index;",
        "if (index >= count) return;",
    ]
    for k in range(RANK - 1):  # a division is slow, and most batches need none
        lines.append(
            f"word place{k + 1} = place{k} < extent{k} ? 0 : place{k} / extent{k};"
        )
        lines.append(f"place{k} -= place{k + 1} * extent{k};")
    for k in inputs:
        offset = " + ".join(f"place{axis} * stride{k}_{axis}" for axis in range(RANK))
        lines.append(f"input{k} += {offset};")
    sizes = map(math.prod, signature.outputs)
    return lines + list(map("output{} += index * {};".format, outputs, sizes))


class Printer:
    """The outputs are contiguous, and have the whole batch."""

    def __init__(self, listing: Listing, signature: Signature) -> None:
        self._itemsize, self._signature = listing.itemsize, signature
        self._stages = staged(listing, _MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE)
        self._parked = {x: k * BLOCK for k, x in enumerate(parked(self._stages))}
        self.parking = len(self._parked) * BLOCK
        """How many floats each block of threads parks."""
        self._components = components(signature.inputs)
        self._stored: dict[Node, list[str]] = {x: [] for x in listing.outputs}
        for x, place in zip(listing.outputs, components(signature.outputs), strict=True):
            self._stored[x].append("output{}[{}]".format(*place))
        for x, offset in self._parked.items():
            self._stored.setdefault(x, []).append(f"parking[{offset}]")

    def _read(self, node: Node) -> str:
        if node.operation is not Op.INPUT:
            return f"parking[{self._parked[node]}]"
        k, component = self._components[node.detail]
        place = np.unravel_index(component, self._signature.inputs[k])
        offset = " + ".join(f"{i} * step{k}_{axis}" for axis, i in enumerate(place))
        return f"input{k}[{offset or 0}]"

    def _source(self, nodes: list[Node]) -> str:
        statements = Statements(self._itemsize, self._read)
        if self.parking:
            offset = f"(word)blockIdx.x * {self.parking} + threadIdx.x"
            statements.lines.append(f"parking += {offset};")
        for node in nodes:
            statements.print(node)
            for place in self._stored.get(node, ()):
                name = statements.name(node)
                statements.lines.append(f"{place} = {name};")
        opening = _opening(self._signature)
        return "\n".join([preamble(self._itemsize), *opening, *statements.lines, "}"])

    def sources(self) -> list[str]:
        """Each has a function `kernel`, and all take the same arguments."""
        return list(map(self._source, self._stages))
