"""The vectors of eager PyTorch's own operators, each of which has a fixed cost."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from quatjax._backends import Array, xp
from quatjax._backends.torch.tables import by_table
from quatjax._backends.vector import Vector


def _moved(x: Any, source: Any, destination: Any) -> Array:
    """A contiguous copy, with axes moved."""
    return xp.copied(xp.moveaxis(x, source, destination))


def _cross(a: Any, b: Any) -> Any:
    a, b = xp.barrier(a), xp.barrier(b)
    return a.cross(b, dim=0)


class Packed(Vector):
    """A `Vector` in one tensor, components first, so that an operation is one operator.

    It is given as its `parts`, as its `data`, as the `ends` (w, v) of a quaternion, or
    `whole`. Another of the first three forms is made when it is first needed.
    """

    RUNS_OPERATORS = True
    data: Any
    ends: tuple[Any, "Packed"]

    @staticmethod
    def of(data: Any, /) -> "Packed":
        vector = object.__new__(Packed)
        vector.data = data
        return vector

    def __getattr__(self, form: str) -> Any:
        given = vars(self)
        if form == "parts" and "ends" in given:
            value: Any = self.w, *self.v
        elif form == "parts":  # a saved export with an empty `unbind` does not load
            value = self.data.unbind() if self.data.shape[0] else ()
        elif form == "ends" and "parts" in given:
            value = self.parts[0], Vector(self.parts[1:])
        elif form == "ends":
            w, v = self.cut(1)
            value = w.data.squeeze(0), v
        elif form == "data" and "whole" in given:
            value = _moved(self.whole, -1, 0)
        elif form == "data" and "ends" in given:
            w, v = self.ends
            if w.shape == v.data.shape[1:]:
                value = torch.cat([w.unsqueeze(0), v.data])
            else:
                value = Vector((w, *v)).data  # type: ignore[attr-defined]
        elif form == "data":
            value = xp.stack(xp.broadcast_arrays(*self.parts), 0)
        else:
            raise AttributeError(form)
        given[form] = value
        return value

    def tree_flatten(self) -> tuple[tuple[Array, ...], Any]:
        return ((self.data,), None) if self.whole is None else ((self.whole,), "whole")

    @classmethod
    def tree_unflatten(cls, form: Any, parts: Iterable[Array]) -> Vector:
        return cls.kept_whole(*parts) if form else cls.of(*parts)

    def along(self, axis: int, function: Callable[[Array, int], Array]) -> Vector:
        if self.whole is None:
            return Packed.of(function(self.data, axis + (axis >= 0)))
        return super().along(axis, function)

    @property
    def w(self) -> Array:
        real: Array = self.ends[0]
        return real

    @property
    def v(self) -> "Packed":
        return self.ends[1]

    def after(self, w: Array) -> Vector:
        vector = object.__new__(Packed)
        vector.ends = w, self
        return vector

    def __len__(self) -> int:
        return len(self.parts) if "parts" in vars(self) else int(self.data.shape[0])

    # The next few are `each` without its search for ranks, which costs as much again.

    def __add__(self, other: Any) -> Vector:
        a, b = self.data, other.data
        return Packed.of(a + b) if a.ndim == b.ndim else super().__add__(other)

    def __sub__(self, other: Any) -> Vector:
        a, b = self.data, other.data
        return Packed.of(a - b) if a.ndim == b.ndim else super().__sub__(other)

    def __mul__(self, scalar: Any) -> Vector:
        return Packed.of(self.at_rank(getattr(scalar, "ndim", 0)) * scalar)

    def __truediv__(self, scalar: Any) -> Vector:
        return Packed.of(self.at_rank(getattr(scalar, "ndim", 0)) / scalar)

    def dot(self, other: Any) -> Array:
        a, b = self.data, other.data
        result: Array = (a * b).sum(0) if a.ndim == b.ndim else super().dot(other)
        return result

    def combination(self, columns: Sequence[Vector]) -> Vector:
        result = columns[0] * self[0]
        for column, x in zip(columns[1:], self.parts[1:], strict=True):
            result = self.each(torch.addcmul, result, column, x)
        return result

    def leading(self) -> Array:
        data = self.data.detach()
        falling = tuple(0.5**k for k in range(len(self)))
        result: Array = (data.sign() * xp.constant(falling, data, data.ndim - 1)).sum(0)
        return result

    def followed_by(self, *others: Any) -> Vector:
        blocks = [x.data for x in (self, *others)]
        if all(x.shape[1:] == blocks[0].shape[1:] for x in blocks[1:]):
            return Packed.of(torch.cat(blocks))
        return super().followed_by(*others)

    def cut(self, size: int) -> tuple["Packed", "Packed"]:
        first, rest = self.data.split_with_sizes([size, self.data.shape[0] - size])
        return Packed.of(first), Packed.of(rest)

    def sum(self) -> Array:
        result: Array = self.data.sum(0)
        return result

    def max(self) -> Array:
        return xp.amax(self.data, 0)

    def cross(self, other: Vector) -> Vector:
        return self.each(_cross, self, other)

    def joined(self) -> Array:
        if "data" in vars(self) and self.data.ndim > 1:
            return _moved(self.data, 0, -1)
        return super().joined()

    def at_rank(self, rank: int) -> Any:
        """`data`, with at least this many batch axes."""
        data = self.data
        while data.ndim <= rank:
            data = data.unsqueeze(1)
        return data

    def with_rows(self, rows: tuple[int, ...]) -> tuple[Vector, Vector]:
        return Packed.of(xp.rows_at(self.data, rows, 1)), self

    def stacked(self) -> Array:
        data: Array = self.data
        return data

    unstacked = of

    @staticmethod
    def split(x: Array) -> Vector:
        return Packed.of(_moved(x, -1, 0))

    @classmethod
    def kept_whole(cls, x: Array) -> Vector:
        vector = object.__new__(Packed)
        vector.whole = x
        return vector

    @classmethod
    def split_matrix(cls, m: Array) -> tuple[Vector, ...]:
        return tuple(map(Packed.of, _moved(m, (-2, -1), (0, 1))))

    @staticmethod
    def join_matrix(rows: Sequence[Vector]) -> Array:
        return _moved(Vector.rows_first(rows), (0, 1), (-2, -1))

    stack_matrix = join_matrix

    @staticmethod
    def each(function: Callable[..., Any], *operands: Any) -> "Packed":
        rank = 0
        for x in operands:
            own = x.data.ndim - 1 if type(x) is Packed else getattr(x, "ndim", 0)
            rank = own if own > rank else rank
        arrays = [x.at_rank(rank) if type(x) is Packed else x for x in operands]
        return Packed.of(function(*arrays))

    @staticmethod
    def polynomial(kernel: Callable[..., Any], degree: int, *vectors: Any) -> Any:
        terms = vectors[0].data
        if degree == 2:
            pairs = Packed.each(lambda x, y: x.unsqueeze(1) * y, vectors[0], vectors[-1])
            rows, columns, *batch = pairs.data.shape
            terms = pairs.data.reshape(rows * columns, *batch)
        result = by_table(kernel, degree, tuple(map(len, vectors)), terms)
        return tuple(map(Packed.of, result)) if type(result) is tuple else Packed.of(result)
