"""A script's array. Arithmetic on it notes a statement, and rearranging it notes none."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, shared_axes
from quatjax._compiler.operations import GIVES, Kind, Op
from quatjax._compiler.scripts.statements import Buffer, Source, Statement, View, current

BOOL = np.dtype(bool)
Axes = int | Sequence[int] | None


def _operator(operation: Op, order: int = 1) -> Callable[..., "Scripted"]:
    return lambda *operands: elementwise(operation, *operands[::order])


@functools.lru_cache(1024)
def _contiguous(shape: Shape) -> Shape:
    return Layout.contiguous((), shape).strides


@functools.lru_cache(1024)
def broadcast_shapes(*shapes: Shape) -> Shape:
    return np.broadcast_shapes(*shapes)


@functools.lru_cache(4096)
def _walk(shape: Shape, strides: Shape, whole: Shape) -> Shape:
    """The strides over the axes of `whole` that are longer than 1."""
    if broadcast_shapes(shape, whole) != whole:
        raise ValueError(f"shape {shape} does not broadcast to {whole}")
    pairs = zip(Layout(shape, strides, 0).strides_over(whole), whole, strict=True)
    return tuple(stride for stride, size in pairs if size != 1)


@functools.lru_cache(1024)
def _reshaped(shape: Shape, strides: Shape, wanted: Shape) -> Shape | None:
    """The strides of a view in the `wanted` shape; None if only a copy can have that."""
    runs, found = shared_axes([Layout(shape, strides, 0)], shape), []
    left, stride = runs.pop(0)
    for size in reversed(wanted):
        if left == 1 and runs:
            left, stride = runs.pop(0)
        if left % size:
            return None
        found.append(stride)
        left, stride = left // size, stride * size
    return tuple(reversed(found))


class Scripted:
    """One problem's array: a view of a buffer, or one constant in any shape."""

    __slots__ = ("dtype", "offset", "shape", "store", "strides")
    __array_ufunc__ = None  # a NumPy number on the left defers to the operators here

    def __init__(
        self, store: Buffer | str, dtype: Any, shape: Shape, strides: Shape, offset: int = 0
    ) -> None:
        self.store, self.dtype, self.offset = store, dtype, offset
        self.shape, self.strides = shape, strides

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def over(self, whole: Shape) -> Source:
        """As the operand of a statement of that shape."""
        if isinstance(self.store, str):
            return self.store
        return View(self.store, self.offset, _walk(self.shape, self.strides, whole))

    # Views.

    def like(self, shape: Sequence[int], strides: Sequence[int], by: int = 0) -> "Scripted":
        return Scripted(
            self.store, self.dtype, tuple(shape), tuple(strides), self.offset + by
        )

    def astype(self, dtype: Any) -> "Scripted":
        """No number is rounded."""
        if dtype == BOOL != self.dtype:
            return self != 0
        return Scripted(self.store, np.dtype(dtype), self.shape, self.strides, self.offset)

    def broadcast_to(self, shape: Sequence[int]) -> "Scripted":
        whole = broadcast_shapes(self.shape, tuple(shape))
        return self.like(whole, Layout(self.shape, self.strides, 0).strides_over(whole))

    def moveaxis(self, source: int, destination: int) -> "Scripted":
        axes = list(zip(self.shape, self.strides, strict=True))
        axes.insert(destination % self.ndim, axes.pop(source))
        return self.like([size for size, _ in axes], [stride for _, stride in axes])

    @property
    def mT(self) -> "Scripted":
        return self.moveaxis(-1, -2)

    def diagonal(self, *place: int) -> "Scripted":
        assert place == (0, -2, -1), "only the main one, of the last two axes"
        return self.like(self.shape[:-1], (*self.strides[:-2], sum(self.strides[-2:])))

    def reshape(self, *sizes: Any) -> "Scripted":
        sizes = tuple(sizes[0]) if len(sizes) == 1 and np.iterable(sizes[0]) else sizes
        rest = math.prod(self.shape) // abs(math.prod(sizes))
        shape = tuple(rest if x == -1 else x for x in sizes)
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"shape {self.shape} cannot become {sizes}")
        strides = _reshaped(self.shape, self.strides, shape)
        return copied(self).reshape(shape) if strides is None else self.like(shape, strides)

    def __getitem__(self, index: Any) -> "Scripted":
        parts = list(index) if isinstance(index, tuple) else [index]
        k = parts.index(...) if ... in parts else len(parts)
        rest = self.ndim - sum(x is not None and x is not ... for x in parts)
        parts[k : k + 1] = [slice(None)] * rest
        axes, shape, strides, by = zip(self.shape, self.strides, strict=True), [], [], 0
        for part in parts:
            size, stride = (1, 0) if part is None else next(axes)
            places = range(size)[slice(None) if part is None else part]
            if isinstance(places, range):
                shape.append(len(places))
                strides.append(stride * places.step)
            by += stride * (places.start if isinstance(places, range) else places)
        return self.like(shape, strides, by)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Scripted"]:
        shape, strides = self.shape[1:], self.strides[1:]
        return (self.like(shape, strides, k * self.strides[0]) for k in range(len(self)))

    # Reductions.

    def reduced(self, reducer: Op, axis: Axes, keepdims: bool = False) -> "Scripted":
        given = range(self.ndim) if axis is None else np.atleast_1d(axis).tolist()
        axes = {k % self.ndim for k in given}
        shape = tuple(1 if k in axes else x for k, x in enumerate(self.shape))
        found = self.astype(current().dtype)
        if shape != self.shape:
            found = computed(None, found.dtype, [self], shape, reducer)
        others = [x for k, x in enumerate(shape) if k not in axes]
        return found if keepdims else found.reshape(others)

    def sum(self, axis: Axes = None, keepdims: bool = False) -> "Scripted":
        return self.reduced(Op.ADD, axis, keepdims)

    def any(self, axis: Axes = None) -> "Scripted":
        return self.reshape(()) if axis is None and self.is_lone else self.sum(axis) > 0

    def all(self, axis: Axes = None) -> "Scripted":
        return (~self).sum(axis) == 0

    def prod(self, axis: int) -> "Scripted":
        """Along a short axis."""
        factors = self.moveaxis(axis, 0)
        return functools.reduce(operator.mul, factors, constant(1.0, factors.shape[1:]))

    @property
    def is_lone(self) -> bool:
        return math.prod(self.shape) == 1

    # Arithmetic.

    def __bool__(self) -> bool:
        raise TypeError("a script's array has no value to branch on")

    def __pow__(self, exponent: int) -> "Scripted":
        return functools.reduce(operator.mul, [self] * exponent)

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD, -1)
    __sub__, __rsub__ = _operator(Op.SUB), _operator(Op.SUB, -1)
    __mul__, __rmul__ = _operator(Op.MUL), _operator(Op.MUL, -1)
    __truediv__, __rtruediv__ = _operator(Op.DIV), _operator(Op.DIV, -1)
    __neg__, __abs__, __invert__ = map(_operator, (Op.NEG, Op.ABS, Op.NOT))
    __lt__, __gt__ = _operator(Op.LT), _operator(Op.LT, -1)
    __le__, __ge__ = _operator(Op.LE), _operator(Op.LE, -1)
    __eq__, __ne__ = _operator(Op.EQ), _operator(Op.NE)  # type: ignore[assignment]
    __and__ = __rand__ = _operator(Op.AND)
    __or__ = __ror__ = _operator(Op.OR)


def in_buffer(buffer: Buffer, shape: Shape, dtype: Any) -> Scripted:
    return Scripted(buffer, dtype, shape, _contiguous(shape))


def empty(shape: Shape, dtype: Any = None) -> Scripted:
    dtype = current().dtype if dtype is None else dtype
    return in_buffer(Buffer(math.prod(shape)), shape, dtype)


def constant(value: Any, shape: Shape = ()) -> Scripted:
    """One number in a shape, or a table of them."""
    if isinstance(value, int | float | np.generic):
        dtype = BOOL if isinstance(value, bool | np.bool_) else current().dtype
        return Scripted(float(value).hex(), dtype, shape, (0,) * len(shape))
    table = np.asarray(value)
    dtype = BOOL if table.dtype == BOOL else current().dtype
    return in_buffer(current().table(table), table.shape, dtype)


def as_scripted(x: Any) -> Scripted:
    return x if isinstance(x, Scripted) else constant(x)


def write(
    work: Op | Listing | None,
    operands: Sequence[Scripted],
    results: Sequence[Scripted],
    reducer: Op = Op.ADD,
) -> None:
    """Fill the results. One that is smaller than the operands is reduced."""
    whole = broadcast_shapes(*{x.shape for x in itertools.chain(operands, results)})
    if 0 not in whole:
        reads, writes = (tuple(x.over(whole) for x in xs) for xs in (operands, results))
        shape = tuple(x for x in whole if x != 1)
        current().block.append(Statement(work, shape, reads, writes, reducer))  # type: ignore[arg-type]


def computed(
    work: Op | None,
    dtype: Any,
    operands: Sequence[Scripted],
    shape: Shape | None = None,
    reducer: Op = Op.ADD,
) -> Scripted:
    """A new array, unless the same has been computed already."""
    whole = broadcast_shapes(*[x.shape for x in operands])
    key = work, dtype, whole, shape, reducer, *[x.over(whole) for x in operands]
    found: Scripted | None = current().known.get(key)
    if found is None:
        found = current().known[key] = empty(whole if shape is None else shape, dtype)
        write(work, operands, [found], reducer)
    return found


def copied(x: Scripted) -> Scripted:
    """In a buffer, and contiguous."""
    return computed(None, x.dtype, [x])


def elementwise(operation: Op, *operands: Any) -> Scripted:
    """An operation of a listing, on arrays and numbers that broadcast."""
    arrays = list(map(as_scripted, operands))
    if GIVES[operation] is Kind.BOOLEAN:
        return computed(operation, BOOL, arrays)
    # A Python number has no say in the type, as in NumPy.
    values = operands[1:] if operation is Op.SELECT else operands
    types = [x.dtype for x in values if isinstance(x, Scripted)]
    widest = max(types, key=lambda x: "bif".index(x.kind), default=arrays[-1].dtype)
    return computed(operation, widest, arrays)
