"""Products, choices and matrices of `Vector`s."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from quatjax._backends import Array, xp
from quatjax._backends.trees import tree_map
from quatjax._backends.vector import Vector, each

Tree = TypeVar("Tree")
Matrix: TypeAlias = tuple[Vector, ...]
"""The rows of a matrix."""


def quaternion(w: Array, v: Vector) -> Vector:
    return v.after(w)


def imaginary(v: Vector) -> Vector:
    return quaternion(xp.zeros_like(v[0]), v)


def total(terms: Iterable[Tree]) -> Tree:
    """A sum that starts at its first term: XLA does not remove a float `0 +`."""
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return a.dot(b)


def cross(a: Vector, b: Vector) -> Vector:
    return a.cross(b)


def mapped(
    function: Callable[..., Any], tree: Tree, *others: Tree, beside: Any = ()
) -> Tree:
    """An elementwise function of arrays, vectors or tuples, after the scalars `beside`."""

    def on_leaves(*leaves: Any) -> Any:
        if isinstance(leaves[0], Vector):
            return each(function, *beside, *leaves)
        return function(*beside, *leaves)

    result: Tree = tree_map(on_leaves, tree, *others)
    return result


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` on every component."""
    return mapped(xp.where, chosen, otherwise, beside=[condition])


def stop_gradient(tree: Tree) -> Tree:
    return mapped(xp.stop_gradient, tree)


def signs(negative: Array, like: Array) -> Array:
    """−1 where `negative` and 1 elsewhere, in the type of `like`."""
    return xp.where(negative, xp.constant(-1.0, like), xp.constant(1.0, like))


def handicapped(scores: Iterable[Array]) -> list[Array]:
    """Positive scores, each a little smaller than the one before.

    This keeps the seams between choices away from quarter turns and other rotations with
    equal components, which people use and test.
    """
    return [score * (1 - k / 37) if k else score for k, score in enumerate(scores)]


def best(scores: Sequence[Array], candidates: Sequence[Tree]) -> Tree:
    """The candidate with the highest score; the first of them in a tie."""
    leader = scores[0], candidates[0]
    for entry in zip(scores[1:], candidates[1:], strict=True):
        leader = select(entry[0] > leader[0], entry, leader)
    return leader[1]


def basis(like: Vector) -> Matrix:
    """The unit vectors, with the size, batch shape and type of `like`."""
    zero, one = xp.zeros_like(like[0]), xp.ones_like(like[0])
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
    return float(xp.finfo(like.dtype).eps)
