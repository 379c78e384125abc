"""Short vectors of batched components, in the form that suits each framework."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from quatjax._backends import CONTAINERS, Array, xp


class Vector:
    """A short vector of batched components. With four, it is a quaternion.

    It holds an array for each. XLA fuses arithmetic on separate components into one
    vectorised loop; reductions over a short axis are slower, and matrix units lose digits.
    """

    def __new__(cls, _parts: Iterable[Array]) -> "Vector":
        return object.__new__(Packed if xp.PACKS else Vector)

    def __init__(self, parts: Iterable[Array]) -> None:
        self.parts = tuple(parts)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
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
        return each(operator.add, self, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return each(operator.sub, self, other)

    def __neg__(self) -> "Vector":
        return each(operator.neg, self)

    def __abs__(self) -> "Vector":
        return each(abs, self)

    def __mul__(self, scalar: Array | float) -> "Vector":
        return each(operator.mul, self, scalar)

    def __truediv__(self, scalar: Array | float) -> "Vector":
        return each(operator.truediv, self, scalar)

    def map(self, function: Callable[[Array], Array]) -> "Vector":
        """Any function of each component. For an elementwise one `each` is quicker."""
        return Vector(function(a) for a in self)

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
        return each(operator.mul, self, other).sum()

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


class Packed(Vector):
    """A `Vector` in one tensor, components first, so that an operation is one operator.

    It is given as its `parts`, as its `data`, or as the `ends` (w, v) of a quaternion.
    Another of these forms is made when it is first needed.
    """

    data: Any
    ends: tuple[Any, "Packed"]

    @staticmethod
    def of(data: Any) -> "Packed":
        vector = object.__new__(Packed)
        vector.data = data
        return vector

    def __getattr__(self, form: str) -> Any:
        given = vars(self)
        if form == "parts":
            value = (self.w, *self.v) if "ends" in given else self.data.unbind()
        elif form == "ends" and "parts" in given:
            value = self.parts[0], Vector(self.parts[1:])
        elif form == "ends":
            w, v = self.cut(1)
            value = w.data.squeeze(0), v
        elif form == "data" and "ends" in given:
            w, v = self.ends
            if w.shape == v.data.shape[1:]:
                value = xp.concatenate([w.unsqueeze(0), v.data])
            else:
                value = Vector((w, *v)).data  # type: ignore[attr-defined]
        elif form == "data":
            value = xp.stack(xp.broadcast_arrays(*self.parts), 0)
        else:
            raise AttributeError(form)
        given[form] = value
        return value

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (self.data,), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Array]) -> Vector:
        return cls.of(*parts)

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

    def leading(self) -> Array:
        data = self.data.detach()
        falling = tuple(0.5**k for k in range(len(self)))
        result: Array = (data.sign() * xp.constant(falling, data, data.ndim - 1)).sum(0)
        return result

    def followed_by(self, *others: Any) -> Vector:
        blocks = [x.data for x in (self, *others)]
        if all(x.shape[1:] == blocks[0].shape[1:] for x in blocks[1:]):
            return Packed.of(xp.concatenate(blocks))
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
        return each(lambda a, b: xp.cross(a, b, axis=0), self, other)

    def joined(self) -> Array:
        if "data" in vars(self) and self.data.ndim > 1:
            result: Array = xp.copied(self.data.movedim(0, -1))
            return result
        return super().joined()

    def at_rank(self, rank: int) -> Any:
        """`data`, with at least this many batch axes."""
        data = self.data
        while data.ndim <= rank:
            data = data.unsqueeze(1)
        return data


def each(function: Callable[..., Any], *operands: Any) -> Vector:
    """An elementwise function of the components of vectors, and of scalars beside them."""
    if xp.PACKS:
        rank = 0
        for x in operands:
            own = x.data.ndim - 1 if type(x) is Packed else getattr(x, "ndim", 0)
            rank = own if own > rank else rank
        arrays = [x.at_rank(rank) if type(x) is Packed else x for x in operands]
        return Packed.of(function(*arrays))
    size = next(len(x) for x in operands if isinstance(x, Vector))
    columns = [x.parts if isinstance(x, Vector) else (x,) * size for x in operands]
    return Vector(function(*row) for row in zip(*columns, strict=True))


CONTAINERS.extend([Vector, Packed])
