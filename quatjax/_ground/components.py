"""Vectors held as one array per component.

XLA fuses arithmetic on separate components into one vectorised loop. Products and
reductions over a short last axis are slower, and matrix units lose digits.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


@jax.tree_util.register_pytree_node_class
class Vector:
    """A short vector of batched components. With four, it is a quaternion."""

    __slots__ = ("parts",)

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
        return Vector(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(a - b for a, b in zip(self, other, strict=True))

    def __neg__(self) -> "Vector":
        return Vector(-a for a in self)

    def __mul__(self, scalar: Array | float) -> "Vector":
        return Vector(a * scalar for a in self)

    def __truediv__(self, scalar: Array | float) -> "Vector":
        return Vector(a / scalar for a in self)

    def map(self, function: Callable[[Array], Array]) -> "Vector":
        return Vector(function(a) for a in self)

    @property
    def w(self) -> Array:
        """The real part of a quaternion."""
        return self.parts[0]

    @property
    def v(self) -> "Vector":
        """The imaginary part of a quaternion."""
        return Vector(self.parts[1:])


Matrix: TypeAlias = tuple[Vector, ...]
"""The rows of a matrix."""


def quaternion(w: Array, v: Vector) -> Vector:
    return Vector((w, *v))


def imaginary(v: Vector) -> Vector:
    return quaternion(jnp.zeros_like(v[0]), v)


def total(terms: Iterable[Tree]) -> Tree:
    """A sum that starts at its first term: XLA does not remove a float `0 +`."""
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return total(x * y for x, y in zip(a, b, strict=True))


def cross(a: Vector, b: Vector) -> Vector:
    return Vector(a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1)))


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every component."""
    result: Tree = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
    return result


def settled(x: Array) -> Array:
    """`x` as a constant that is computed once, for a choice that components must share.

    XLA repeats cheap arithmetic in each kernel that needs it, and may round it
    differently there, so a near tie could go both ways. It never repeats a division.
    """
    x = jax.lax.stop_gradient(x)
    return x / (1 + 0 * x)


def best(scores: Sequence[Array], candidates: Sequence[Tree]) -> Tree:
    """The candidate with the highest score; the first of them in a tie."""
    leader = scores[0], candidates[0]
    for entry in zip(scores[1:], candidates[1:], strict=True):
        leader = select(entry[0] > leader[0], entry, leader)
    return leader[1]


def nan_unless(valid: Array, like: Array) -> Array:
    """A factor that is 1 where `valid` and NaN elsewhere.

    It is computed, because `jax_debug_nans` would report a NaN constant.
    """
    return 1 + 0 * jnp.where(valid, 0, jnp.inf).astype(like.dtype)


def basis(like: Vector) -> Matrix:
    """The unit vectors, with the size, batch shape and type of `like`."""
    zero, one = jnp.zeros_like(like[0]), jnp.ones_like(like[0])
    size = range(len(like))
    return tuple(Vector(one if i == j else zero for j in size) for i in size)


def transposed(m: Sequence[Vector]) -> Matrix:
    return tuple(Vector(column) for column in zip(*m, strict=True))


def times(m: Matrix, x: Vector) -> Vector:
    return Vector(dot(row, x) for row in m)


def matrix_of(linear: Callable[[Vector], Vector], like: Vector) -> Matrix:
    """The matrix of a linear map on vectors such as `like`."""
    return transposed([linear(axis) for axis in basis(like)])


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)
