"""Which cells a stand-in tensor holds, while a function is traced.

Stand-ins are real tensors on the CPU, whose numbers mean nothing. Each storage has an array
of cells beside it, which a view reads with its own strides. A storage with no cells holds
true values: it is a constant that the function has made.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.recorder.structures import Element
from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse.graph import Block, Cells, Graph, Operand, Operation, Step
from quatjax.torch._fuse.pointwise import OPERAND, Pointwise

aten: Any = torch.ops.aten


def kind_of(dtype: torch.dtype) -> str:
    """As in NumPy."""
    if dtype.is_floating_point or dtype.is_complex:
        return "fc"[dtype.is_complex]
    return "b" if dtype == torch.bool else "i"


def replaced(values: Any, replace: Callable[[Tensor], Tensor]) -> Any:
    """With each tensor replaced, in lists and dicts too."""
    if isinstance(values, Tensor):
        return replace(values)
    if type(values) in (list, tuple):
        return type(values)([replaced(x, replace) for x in values])
    if type(values) is dict:
        return {k: replaced(x, replace) for k, x in values.items()}
    return int(values) if isinstance(values, torch.SymInt) else values


def _as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x


@dataclasses.dataclass(eq=False)
class _Storage:
    cells: Cells | None = None
    is_input: bool = False
    aliases: list["_Storage"] = dataclasses.field(default_factory=list)
    """Those that `detach` has made of it, and the one that it was made of."""


def _view(cells: Cells, x: Tensor) -> Cells:
    if not x.numel():
        return np.empty(x.shape, np.intp)
    size = cells.itemsize
    strides = [size * stride for stride in x.stride()]
    return np.ndarray(x.shape, np.intp, cells, size * int(x.storage_offset()), strides)


class Memory:
    """It collects a graph."""

    def __init__(self, most_cells: float) -> None:
        self._most_cells = most_cells
        self._storages: dict[Any, _Storage] = {}
        self._count = 1  # so that the zeros with which an operator pads are no cell
        self._inputs: list[Block] = []
        self._constants: list[Block] = []
        self._steps: list[Step] = []
        self.numbers: list[float] = []
        """The values of the constants' cells."""
        self.has_float64 = False
        self.longest_choice = 64
        """Among how many entries an index that is no constant may choose."""

    def holds(self, x: Tensor) -> bool:
        try:
            return x.untyped_storage() in self._storages
        except RuntimeError:  # a wrapper has none
            return False

    def is_traced(self, x: Any) -> bool:
        return isinstance(x, Tensor) and self._of(x).cells is not None

    def is_input(self, x: Tensor) -> bool:
        return self._of(x).is_input

    def _of(self, x: Tensor) -> _Storage:
        return self._storages[x.untyped_storage()]

    def keep(self, x: Tensor, *, is_input: bool = False) -> Tensor:
        """Take note of a constant, or of a view."""
        if (storage := x.untyped_storage()) not in self._storages:
            self._storages[storage] = _Storage(is_input=is_input)
        return x

    def bound(self, x: Tensor, cells: Cells) -> Tensor:
        """A new stand-in, which holds these cells from now on."""
        real = _as_real(x)
        own = np.zeros(x.untyped_storage().nbytes() // real.itemsize, np.intp)
        _view(own, real)[...] = cells.reshape(real.shape)
        self._storages[x.untyped_storage()] = _Storage(own)
        self.has_float64 |= real.dtype == torch.float64
        return x if real.is_floating_point() else x.fill_(1)  # it may be a divisor

    def holding(self, cells: Cells, dtype: torch.dtype) -> Tensor:
        shape = cells.shape[: cells.ndim - dtype.is_complex]
        return self.bound(torch.ones(shape, dtype=dtype), cells)

    def _block(self, element: Element) -> Block:
        block = Block(self._count, element)
        self._count = block.span.stop
        if self._count > self._most_cells:
            raise UnfusableError(f"it works on over {self._most_cells:,} numbers")
        return block

    def input(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        self._inputs.append(self._block(Element(shape, kind_of(dtype))))
        x = self.holding(self._inputs[-1].cells, dtype)
        self._of(x).is_input = True
        return x

    def constant(self, x: Tensor | float) -> Cells:
        if isinstance(x, Tensor):
            element = Element(tuple(x.shape), kind_of(x.dtype))
            self.numbers += _as_real(x).reshape(-1).tolist()
        else:
            kind = "b" if isinstance(x, bool) else "i" if isinstance(x, int) else "f"
            element = Element((), kind)
            self.numbers.append(x)
        self._constants.append(self._block(element))
        return self._constants[-1].cells

    def step(
        self, operation: Operation, operands: Sequence[Operand], *results: Element
    ) -> list[Cells]:
        blocks = tuple(map(self._block, results))
        self._steps.append(Step(operation, tuple(operands), blocks))
        return [x.cells for x in blocks]

    def _mapped(self, operator: Any, kind: str, *operands: Cells) -> Cells:
        operation = Pointwise(operator, (OPERAND,) * len(operands), (), kind)
        element = Element(np.broadcast_shapes(*(x.shape for x in operands)), kind)
        return self.step(operation, list(map(Operand.of, operands)), element)[0]

    def _stopped(self, cells: Cells) -> Cells:
        return self._mapped(aten.detach.default, "f", cells)

    def _with_derivative_of(self, old: Cells, new: Cells) -> Cells:
        zero = self._mapped(aten.sub.Tensor, "f", old, self._stopped(old))
        zero = self._mapped(aten.nan_to_num.default, "f", zero)
        return self._mapped(aten.add.Tensor, "f", self._stopped(new), zero)

    def read(self, x: Tensor, dtype: torch.dtype | None = None) -> Cells:
        """Its cells, or those of its copy in another type."""
        own, kind = kind_of(x.dtype), kind_of(dtype or x.dtype)
        if (cells := self._of(x).cells) is None:
            return self.constant(x if kind == own else x.to(dtype))
        cells = _view(cells, _as_real(x))
        if own in "fc" and not torch.is_grad_enabled():
            cells = self._stopped(cells)
        if kind == own:
            return cells
        operator = aten.trunc if (own, kind) == ("f", "i") else aten.alias
        return self._mapped(operator.default, kind, cells)

    def _cells_of_storage(self, x: Tensor) -> Cells:
        storage = self._of(x)
        if storage.cells is None:
            size = x.untyped_storage().nbytes() // x.itemsize
            storage.cells = self.constant(x.as_strided((size,), (1,), 0))
        return storage.cells

    def write(self, x: Tensor, cells: Cells) -> None:
        """Where PyTorch would not see a write, the old derivative stays."""
        own, is_float = _view(self._cells_of_storage(x), x), x.is_floating_point()
        cells = np.broadcast_to(cells, own.shape).copy()
        for alias in self._of(x).aliases:
            if alias is not self._of(x) and alias.cells is not None:
                other = _view(alias.cells, x)
                other[...] = self._with_derivative_of(other, cells)
        is_unseen = is_float and not torch.is_grad_enabled()
        own[...] = self._with_derivative_of(own, cells) if is_unseen else cells

    def detached(self, x: Tensor) -> Tensor:
        if kind_of(x.dtype) in "bi":
            return x.detach()
        source, size = self._of(x), x.untyped_storage().nbytes() // x.itemsize
        cells = self._cells_of_storage(x).copy()
        seen = _view(cells, _as_real(x))
        seen[...] = self._stopped(seen)
        with torch.inference_mode(x.is_inference()):
            whole = self.bound(torch.ones(size, dtype=x.dtype), cells)
        source.aliases = source.aliases or [source]
        source.aliases.append(copy := self._of(whole))
        copy.is_input, copy.aliases = source.is_input, source.aliases
        return whole.as_strided(x.shape, x.stride(), x.storage_offset())

    def graph(self, results: Sequence[Tensor]) -> Graph:
        outputs = [(Operand.of(self.read(x)), kind_of(x.dtype)) for x in results]
        return Graph(self._inputs, self._constants, self._steps, outputs)
