"""Components that may be known beforehand, so that zeros and ones cost no operation.

A kernel that only adds and multiplies runs on `Vector`s of them as it stands, wherever a
vector holds separate components. Known numbers combine on the host, in float64.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

from quatjax._backends import Array
from quatjax._backends.vector import Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """A known `number`, or else an `array` times a `number` that is 1 or −1."""

    number: float
    array: Any = None

    @property
    def value(self) -> Any:
        if self.array is None:
            return self.number
        return self.array if self.number > 0 else -self.array

    def __neg__(self) -> "Entry":
        return Entry(-self.number, self.array)

    def __mul__(self, factor: Any) -> "Entry":
        other = factor if isinstance(factor, Entry) else Entry(factor)
        number = self.number * other.number
        if self.array is not None and other.array is not None:
            return Entry(number, self.array * other.array)
        array = other.array if self.array is None else self.array
        if array is None or number == 0:
            return Entry(number)
        sign = 1 if number > 0 else -1
        return Entry(sign, array if number == sign else array * abs(number))

    def __add__(self, other: "Entry") -> "Entry":
        if self.number == 0 or other.number == 0:
            return self if self.number else other
        if self.array is None:
            return (
                Entry(self.number + other.number) if other.array is None else other + self
            )
        if other.array is None:
            return Entry(self.number, self.array + self.number * other.number)
        if self.number == other.number:
            return Entry(self.number, self.array + other.array)
        plus, minus = (self, other) if self.number > 0 else (other, self)
        return Entry(1, plus.array - minus.array)

    def __sub__(self, other: "Entry") -> "Entry":
        return self + -other


def entry(x: Array | float) -> Any:
    """It stands where a kernel expects an array."""
    return Entry(x) if isinstance(x, int | float) else Entry(1, x)


def entries(xs: Iterable[Array | float]) -> Vector:
    return Vector(map(entry, xs))


def plus_arrays(x: Vector, array: Array) -> Vector:
    """The way back: each entry plus `array`, which gives the known ones its shape."""
    return x.map(lambda part: (entry(array) + part).value)
