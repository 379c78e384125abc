"""From plain arrays to components and back."""

from collections.abc import Iterable

from quatjax._api.arguments import ArrayLike
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import Matrix


def split(x: ArrayLike) -> Vector:
    return xp.vector_type.split(x)


def join(parts: Iterable[Array]) -> Array:
    return (parts if isinstance(parts, Vector) else Vector(parts)).joined()


def split_matrix(m: ArrayLike) -> Matrix:
    return xp.vector_type.split_matrix(m)


def join_matrix(rows: Iterable[Vector]) -> Array:
    return xp.vector_type.join_matrix(list(rows))


def stack_matrix(rows: Matrix) -> Array:
    """`join_matrix` for entries that are quick to compute."""
    return xp.vector_type.stack_matrix(rows)
