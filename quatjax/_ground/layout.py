"""From plain arrays to components and back."""

from collections.abc import Iterable
from typing import Any

from quatjax._backends import Array, xp
from quatjax._ground.components import Matrix, transposed
from quatjax._ground.inputs import ArrayLike
from quatjax._ground.vector import Packed, Vector


def split(x: ArrayLike) -> Vector:
    if xp.PACKS:
        return Packed.of(xp.copied(xp.moveaxis(xp.asarray(x), -1, 0)))
    return Vector(xp.split(x))


def join(parts: Iterable[Array]) -> Array:
    return (parts if isinstance(parts, Vector) else Vector(parts)).joined()


def split_matrix(m: ArrayLike) -> Matrix:
    if xp.PACKS:
        rows = xp.copied(xp.moveaxis(xp.asarray(m), (-2, -1), (0, 1)))
        return tuple(map(Packed.of, rows))
    if xp.RESHAPES_MATRICES:
        *batch, height, width = xp.asarray(m).shape
        entries = xp.split(xp.asarray(m).reshape((*batch, height * width)))
        return tuple(Vector(entries[k * width : (k + 1) * width]) for k in range(height))
    return transposed([split(column) for column in split(m)])


def join_matrix(rows: Iterable[Vector]) -> Array:
    if xp.PACKS:
        return xp.copied(xp.moveaxis(rows_first(rows), (0, 1), (-2, -1)))
    table = list(rows)
    if xp.RESHAPES_MATRICES:
        flat = join(x for row in table for x in row)
        return flat.reshape((*flat.shape[:-1], len(table), flat.shape[-1] // len(table)))
    return join(join(column) for column in transposed(table))


def stack_matrix(rows: Matrix) -> Array:
    """`join_matrix` by plain concatenation, which XLA prefers for shallow expressions."""
    if xp.PACKS or xp.RESHAPES_MATRICES:
        return join_matrix(rows)
    return xp.stack([xp.stack(row, -1) for row in rows], -2)


def rows_first(rows: Iterable[Any]) -> Array:
    """A matrix as one array, with the batch axes last."""
    blocks = [row.data if xp.PACKS else xp.stack(row, 0) for row in rows]
    return xp.stack(xp.broadcast_arrays(*blocks), 0)


def with_rows(x: Vector, rows: tuple[int, ...]) -> tuple[Vector, Vector]:
    """`x` at these rows of its first batch axis, and the `x` to use from here on."""
    if isinstance(x, Packed):
        return Packed.of(xp.rows_at(x.data, rows, 1)), x
    if not xp.GATHERS_WHOLE_VECTORS:
        return x.map(lambda part: xp.rows_at(part, rows)), x
    whole = xp.stored(join(x))
    return split(xp.rows_at(whole, rows)), split(whole)
