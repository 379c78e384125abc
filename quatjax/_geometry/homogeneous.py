"""The matrices of the groups with a translation: homogeneous ones, and those on twists."""

from quatjax._api.arguments import Argument, ArrayLike
from quatjax._api.layout import join_matrix, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import Matrix, transposed
from quatjax._numerics.lengths import largest

TOLERANCE = 0.01
"""How far an entry may be from what it should be; enough for bfloat16's rounding."""


def homogeneous(size: int) -> Argument:
    """A matrix that moves points of this size. Its last row may be left out."""
    return Argument(((size, size + 1), size + 1), place=(..., slice(size), size))


def split_homogeneous(m: ArrayLike) -> tuple[Matrix, Vector, Matrix]:
    """The linear block, the translation, and the last row or no row."""
    rows = split_matrix(m)
    size = len(rows[0]) - 1
    *columns, t = transposed(rows[:size])
    return transposed(columns), t, rows[size:]


def void_unless_affine(turn: Vector, last_rows: Matrix) -> Vector:
    """NaN if a last row does not start with zeros: the matrix is probably transposed."""
    for row in last_rows:
        turn = turn * xp.nan_unless(largest(Vector(row.parts[:-1])) < TOLERANCE, turn[0])
    return turn


def bordered(block: Matrix, column: Vector) -> Array:
    """The matrix [[block, column], [0, 1]]."""
    zero = xp.zeros_like(column[0])
    last = Vector((*[zero] * len(block), xp.ones_like(zero)))
    return join_matrix((*transposed((*transposed(block), column)), last))


def block_triangular(first: Matrix, corner: Matrix, second: Matrix) -> Matrix:
    """[[first, corner], [0, second]], which acts on a translation part and a turn."""
    upper = [Vector((*a, *b)) for a, b in zip(first, corner, strict=True)]
    return *upper, *(Vector((*(row * 0), *row)) for row in second)
