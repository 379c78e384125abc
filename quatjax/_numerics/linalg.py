"""Small linear systems, solved on components."""

from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import (
    Matrix,
    basis,
    cross,
    dot,
    epsilon,
    times,
    total,
    transposed,
)


def determinant(m: Matrix) -> Array:
    return dot(m[0], cross(m[1], m[2]))


def inverted(m: Matrix) -> Matrix:
    """The inverse of a well-conditioned 3×3 matrix, by cofactors."""
    scale = 1 / determinant(m)
    return transposed([cross(m[k - 2], m[k - 1]) * scale for k in range(3)])


def eliminated(m: Matrix, floor: float) -> tuple[list[Array], dict[tuple[int, int], Array]]:
    """The pivots D, none below `floor`, and the entries of L in a symmetric m = L D Lᵀ."""
    size = len(m)
    rest = {(i, j): m[i][j] for i in range(size) for j in range(i + 1)}
    pivots, factor = [], {}
    for k in range(size):
        pivots.append(xp.maximum(rest[k, k], floor))
        # Past a pivot that has failed, only overflow is left to avoid.
        gain = xp.where(rest[k, k] > 0, 1 / pivots[k], 0)
        for i in range(k + 1, size):
            factor[i, k] = rest[i, k] * gain
            for j in range(k + 1, i + 1):
                rest[i, j] = rest[i, j] - factor[i, k] * rest[j, k]
    return pivots, factor


def definite_inverse(m: Matrix, floor: float) -> Matrix:
    """The inverse of a positive definite matrix, which may be singular to rounding."""
    pivots, factor = eliminated(m, floor)
    # A factor of two small numbers is rounding noise, which all entries must share.
    factor = {place: xp.barrier(x) for place, x in factor.items()}
    rows: list[Vector] = []  # of L⁻¹
    for i, axis in enumerate(basis(m[0])):
        rows.append(total([axis, *(row * -factor[i, k] for k, row in enumerate(rows))]))
    scaled = [row * (1 / pivot) for row, pivot in zip(rows, pivots, strict=True)]
    columns = transposed(rows)
    return tuple(times(columns, column) for column in transposed(scaled))


def inverse_or_nan(m: Matrix, floor: Array) -> Matrix:
    """The inverse of a symmetric m; NaN if an eigenvalue is below about `floor`."""
    inverse = definite_inverse(m, epsilon(floor) ** 2)
    size = total(row[k] for k, row in enumerate(inverse))
    valid = xp.nan_unless((floor > 0) & (xp.stop_gradient(size) * floor < 1), floor)
    return tuple(row * valid for row in inverse)
