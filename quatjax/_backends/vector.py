"""Short vectors of batched components, and their way from and to plain arrays."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from quatjax._backends import Array, xp

Result = TypeVar("Result")


class Vector:
    """A short vector of batched components. With four, it is a quaternion.

    It holds an array for each. XLA fuses arithmetic on separate components into one
    vectorised loop; reductions over a short axis are slower, and matrix units lose digits.

    A back end may hold the components otherwise, in a subclass that it names as its
    `vector_type`. `Vector(parts)` always makes one of that type.
    """

    RUNS_OPERATORS = False
    """Whether each operation is a pass over memory, which no compiler merges."""
    whole: Any = None
    """Between fused calls, the array that holds it with the components last."""

    def __new__(cls, _parts: Iterable[Array]) -> "Vector":
        return object.__new__(xp.vector_type)

    def __init__(self, parts: Iterable[Array]) -> None:
        self.parts = tuple(parts)

    def tree_flatten(self) -> tuple[tuple[Array, ...], Any]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Array]) -> "Vector":
        return cls(parts)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: int) -> Array:
        return self.parts[index]

    def __add__(self, other: "Vector") -> "Vector":
        return self.each(operator.add, self, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.each(operator.sub, self, other)

    def __neg__(self) -> "Vector":
        return self.each(operator.neg, self)

    def __abs__(self) -> "Vector":
        return self.each(abs, self)

    def __mul__(self, scalar: Array | float) -> "Vector":
        return self.each(operator.mul, self, scalar)

    def __truediv__(self, scalar: Array | float) -> "Vector":
        return self.each(operator.truediv, self, scalar)

    def map(self, function: Callable[[Array], Array]) -> "Vector":
        """Any function of each component. For an elementwise one `each` is quicker."""
        return Vector(function(a) for a in self)

    def along(self, axis: int, function: Callable[[Array, int], Array]) -> "Vector":
        """`function(x, axis)` of each component, which acts on that batch axis alone."""
        if self.whole is None:
            return self.map(lambda part: function(part, axis))
        return self.kept_whole(function(self.whole, axis - (axis < 0)))

    def summed(self, axis: int, keepdims: bool = False) -> "Vector":
        """The sum over a batch axis."""
        return self.along(axis, lambda x, k: x.sum(k, keepdims=keepdims))

    def with_axis(self, axis: int) -> "Vector":
        """With a new batch axis of size 1."""
        return self.along(axis, lambda x, k: xp.expand_dims(x, (k,)))

    @property
    def w(self) -> Array:
        """The real part of a quaternion."""
        return self.parts[0]

    @property
    def v(self) -> "Vector":
        """The imaginary part of a quaternion."""
        return Vector(self.parts[1:])

    def after(self, w: Array) -> "Vector":
        return Vector((w, *self))

    def followed_by(self, *others: "Vector") -> "Vector":
        return Vector(part for x in (self, *others) for part in x)

    def cut(self, size: int) -> tuple["Vector", "Vector"]:
        return Vector(self.parts[:size]), Vector(self.parts[size:])

    def sum(self) -> Array:
        # From its first term, for XLA does not remove a float `0 +`.
        return functools.reduce(operator.add, self)

    def dot(self, other: "Vector") -> Array:
        return self.each(operator.mul, self, other).sum()

    def combination(self, columns: Sequence["Vector"]) -> "Vector":
        """The sum of each column times its component."""
        terms = (column * x for column, x in zip(columns, self, strict=True))
        return functools.reduce(operator.add, terms)

    def leading(self) -> Array:
        """A number with the sign of the first component that is not zero."""
        leading = self[-1]
        for part in self.parts[-2::-1]:
            leading = xp.where(part != 0, part, leading)
        return leading

    def max(self) -> Array:
        return functools.reduce(xp.maximum, self)

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self[j] * other[k] - self[k] * other[j] for j, k in ((1, 2), (2, 0), (0, 1))
        )

    def joined(self) -> Array:
        """One new array, with the components last."""
        result: Array = xp.join(self.parts)
        return result

    def with_rows(self, rows: tuple[int, ...]) -> tuple["Vector", "Vector"]:
        """This at those rows of its first batch axis, and itself for use from here on."""
        # One gather of whole vectors, for XLA is slow to compile each.
        whole = xp.barrier(self.joined())
        return self.split(xp.rows_at(whole, rows)), self.split(whole)

    def stacked(self) -> Array:
        """One array, with the components first."""
        return xp.stack(self.parts, 0)

    @staticmethod
    def rows_first(rows: Iterable["Vector"]) -> Array:
        """A matrix as one array, with the batch axes last."""
        return xp.stack(xp.broadcast_arrays(*(row.stacked() for row in rows)), 0)

    @staticmethod
    def unstacked(x: Array, /) -> "Vector":
        return Vector(xp.unstack(x))

    @staticmethod
    def split(x: Any) -> "Vector":
        """The components along the last axis."""
        return Vector(xp.split(x))

    @classmethod
    def kept_whole(cls, x: Any) -> "Vector":
        """`split`, for a vector that a fused call will read as `x`."""
        vector = cls.split(x)
        vector.whole = x
        return vector

    @classmethod
    def split_matrix(cls, m: Any) -> tuple["Vector", ...]:
        """The rows along the last two axes."""
        columns = [cls.split(column) for column in cls.split(m)]
        return tuple(map(Vector, zip(*columns, strict=True)))

    @staticmethod
    def join_matrix(rows: Sequence["Vector"]) -> Array:
        return xp.join([xp.join(column) for column in zip(*rows, strict=True)])

    @staticmethod
    def stack_matrix(rows: Sequence["Vector"]) -> Array:
        """`join_matrix` by concatenation, which XLA prefers for shallow expressions."""
        return xp.stack([xp.stack(row, -1) for row in rows], -2)

    @staticmethod
    def each(function: Callable[..., Any], *operands: Any) -> "Vector":
        size = next(len(x) for x in operands if isinstance(x, Vector))
        columns = [x.parts if isinstance(x, Vector) else (x,) * size for x in operands]
        return Vector(function(*row) for row in zip(*columns, strict=True))

    @staticmethod
    def polynomial(kernel: Callable[..., Result], degree: int, *vectors: Any) -> Result:
        """A kernel that is a sum of products, each of `degree` components."""
        return kernel(*vectors)


def each(function: Callable[..., Any], *operands: Any) -> Vector:
    """An elementwise function of the components of vectors, and of scalars beside them."""
    return xp.vector_type.each(function, *operands)
