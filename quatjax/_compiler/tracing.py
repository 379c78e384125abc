"""The recorder's array. NumPy arranges its cells, and arithmetic on them goes on a tape."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from quatjax._compiler.ir import Node, Tape, UnfusableError
from quatjax._compiler.operations import GIVES, Kind, Op

Term = TypeVar("Term")


def by_pairs(combine: Callable[[Term, Term], Term], terms: Iterable[Term]) -> Term:
    """A reduction in the order that rounds least."""
    rest = list(terms)
    while len(rest) > 1:
        rest = [*map(combine, rest[::2], rest[1::2]), *rest[len(rest) & ~1 :]]
    return rest[0]


class Complex(NamedTuple):
    """A cell that can be made, added and taken apart, which is all that the maps do."""

    real: Node
    imag: Node


def _on_cells(operation: Op, *cells: Any) -> Node | Complex:
    if Complex not in map(type, cells):
        node: Node = cells[0].tape.apply(operation, *cells)
        return node
    if operation not in (Op.ADD, Op.SUB, Op.NEG) or Node in map(type, cells):
        raise UnfusableError(f"it applies `{operation}` to complex numbers")
    return Complex(*(x.to(operation, *y) for x, *y in zip(*cells, strict=True)))


def _operator(operation: Op, order: int = 1) -> Callable[..., "Symbolic"]:
    return lambda *operands: elementwise(operation, *operands[::order])


class Symbolic:
    """One element of a batch, or a part of one."""

    __array_ufunc__ = None  # a NumPy number on the left defers to the operators here

    def __init__(self, tape: Tape, cells: Any, dtype: Any = None) -> None:
        """`cells` is an array of objects, or one cell. By default they are floats."""
        if not isinstance(cells, np.ndarray):
            cells, cell = np.empty((), object), cells
            cells[()] = cell
        self.tape, self.cells = tape, cells
        self.dtype = np.dtype(f"f{tape.itemsize}" if dtype is None else dtype)
        self.shape: tuple[int, ...] = cells.shape
        self.ndim: int = cells.ndim

    @classmethod
    def of(cls, tape: Tape, cells: list[Any], shape: Any, dtype: Any = None) -> Self:
        return cls(tape, np.fromiter(cells, object, len(cells)).reshape(shape), dtype)

    def like(self, cells: Any) -> "Symbolic":
        return Symbolic(self.tape, cells, self.dtype)

    def map(self, function: Callable[[Any], Any], dtype: Any) -> "Symbolic":
        return self.of(self.tape, list(map(function, self.cells.flat)), self.shape, dtype)

    def reduced(self, operation: Op, axis: Any, keepdims: bool = False) -> "Symbolic":
        terms = self.like(np.moveaxis(self.cells, axis, 0))
        total = by_pairs(functools.partial(elementwise, operation), terms)
        return self.like(np.expand_dims(total.cells, axis)) if keepdims else total

    def sum(self, axis: int, keepdims: bool = False) -> "Symbolic":
        return self.reduced(Op.ADD, axis, keepdims)

    def argmax(self, axis: int) -> "Symbolic":
        top, index = self.reduced(Op.MAXIMUM, axis), constant(self.tape, 0)
        for k, x in reversed(list(enumerate(self.like(np.moveaxis(self.cells, axis, 0))))):
            index = elementwise(Op.SELECT, x == top, k, index)
        return Symbolic(self.tape, index.cells, np.int64)

    def reshape(self, *shape: Any) -> "Symbolic":
        return self.like(self.cells.reshape(*shape))

    def diagonal(self, *place: int) -> "Symbolic":
        return self.like(self.cells.diagonal(*place))

    @property
    def mT(self) -> "Symbolic":
        return self.like(self.cells.mT)

    @property
    def real(self) -> "Symbolic":
        return self.map(lambda z: z.real, None)

    @property
    def imag(self) -> "Symbolic":
        return self.map(lambda z: z.imag, None)

    def conj(self) -> "Symbolic":
        if self.dtype.kind != "c":
            return self
        return self.map(lambda z: Complex(z.real, -z.imag), self.dtype)

    def __getitem__(self, index: Any) -> "Symbolic":
        return self.like(self.cells[index])

    def __iter__(self) -> Iterator["Symbolic"]:
        return map(self.like, self.cells)

    def __bool__(self) -> bool:
        raise UnfusableError("it branches on a value")

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD, -1)
    __sub__, __rsub__ = _operator(Op.SUB), _operator(Op.SUB, -1)
    __mul__, __rmul__ = _operator(Op.MUL), _operator(Op.MUL, -1)
    __truediv__, __rtruediv__ = _operator(Op.DIV), _operator(Op.DIV, -1)
    __neg__, __abs__ = _operator(Op.NEG), _operator(Op.ABS)
    __lt__, __gt__ = _operator(Op.LT), _operator(Op.LT, -1)
    __le__, __ge__ = _operator(Op.LE), _operator(Op.LE, -1)
    __eq__, __ne__ = _operator(Op.EQ), _operator(Op.NE)  # type: ignore[assignment]
    __and__, __or__, __invert__ = _operator(Op.AND), _operator(Op.OR), _operator(Op.NOT)


def constant(tape: Tape, values: Any) -> Symbolic:
    if isinstance(values, int | float):
        return Symbolic(tape, tape.constant(values))
    numbers = np.asarray(values)
    if numbers.dtype.kind == "c":
        raise UnfusableError("it has complex constants")
    return Symbolic.of(tape, list(map(tape.constant, numbers.flat)), numbers.shape)


def elementwise(operation: Op, *operands: Any) -> Symbolic:
    """An operation of the tape, on arrays and numbers that broadcast."""
    tape = next(x.tape for x in operands if type(x) is Symbolic)
    arrays = [x if type(x) is Symbolic else constant(tape, x) for x in operands]
    dtype = bool if GIVES[operation] is Kind.BOOLEAN else arrays[-1].dtype
    if not any(x.ndim for x in arrays):
        return Symbolic(tape, _on_cells(operation, *(x.cells[()] for x in arrays)), dtype)
    together = np.broadcast_arrays(*(x.cells for x in arrays))
    cells = map(functools.partial(_on_cells, operation), *(x.flat for x in together))
    return Symbolic.of(tape, list(cells), together[0].shape, dtype)


def broadcast_arrays(*arrays: Symbolic) -> list[Symbolic]:
    if all(x.shape == arrays[0].shape for x in arrays):
        return list(arrays)
    together = np.broadcast_arrays(*(x.cells for x in arrays))
    return [x.like(cells) for x, cells in zip(arrays, together, strict=True)]
