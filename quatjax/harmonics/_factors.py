"""A rotation of harmonics without its Wigner matrices, in the memory of the coefficients.

A turn Z about z mixes only the harmonics m and −m. With the constant quarter turn Q about
y, a rotation is Z(α) Q Z(β) Qᵀ Z(γ), whose angles are singular where it keeps the z axis.
Near there it is written as another rotation times Qᵀ, and that one is far from singular.
So all is smooth, and derivatives of any order need no rule.

In here an array has the axis of its harmonics first, and then the batch.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._backends import Array, xp
from quatjax._backends.sparse_matrix import SparseMatrix
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import rotation_matrix
from quatjax._numerics.complex_numbers import complex_product
from quatjax._numerics.components import select
from quatjax.harmonics._coupling import Convention, quarter_turn

_TERMS_AT_ONCE = 3  # a band's products take this many times the coefficients' memory


class _Constants(NamedTuple):
    orders: tuple[int, ...]
    """|m| of each harmonic."""
    mirror: SparseMatrix
    """From the harmonic −m to m, with the sign of −m."""
    there: list[SparseMatrix]
    """Q, a band of rows at a time, for all at once would take many times the memory."""
    back: list[SparseMatrix]


def _bands(blocks: list[NDArray[np.float64]]) -> list[SparseMatrix]:
    """The matrix with these blocks on its diagonal, in a few bands of rows."""
    rows: list[list[tuple[int, float]]] = []
    for block in blocks:
        start = len(rows)
        rows += [[(start + k, x) for k, x in enumerate(row) if x] for row in block.tolist()]

    def band(rows: list[list[tuple[int, float]]]) -> SparseMatrix:
        terms = max(1, *map(len, rows))
        padded = [row + [(0, 0.0)] * (terms - len(row)) for row in rows]
        indices = tuple(k for row in padded for k, _ in row)
        return SparseMatrix(indices, tuple(tuple(x for _, x in row) for row in padded))

    height = math.ceil(len(rows) / math.ceil(max(map(len, rows)) / _TERMS_AT_ONCE))
    return [band(rows[k : k + height]) for k in range(0, len(rows), height)]


@functools.cache
def _constants(degrees: range, convention: Convention) -> _Constants:
    orders = [np.arange(-degree, degree + 1) for degree in degrees]
    quarters = [quarter_turn(degree, convention) for degree in degrees]
    return _Constants(
        tuple(abs(np.concatenate(orders)).tolist()),
        _bands([np.diag(np.sign(m).astype(float))[::-1] for m in orders])[0],
        _bands(quarters),
        _bands([x.T for x in quarters]),
    )


def _multiples(turn: Vector, last: int) -> Vector:
    """cos mθ and sin mθ for m from 0 to at least `last`, along a new first axis."""
    cos, sin = turn
    found = Vector((xp.stack([1 + 0 * cos, cos], 0), xp.stack([0 * sin, sin], 0)))
    while (count := found[0].shape[0]) <= last:
        highest, others = (Vector(x[k:] for x in found) for k in (count - 1, 1))
        pairs = zip(found, complex_product(others, highest), strict=True)
        found = Vector(xp.barrier(xp.concatenate([a, b])) for a, b in pairs)
    return found


def turned(q: Vector, x: Array, degrees: range, convention: Convention) -> Array:
    """The coefficients `x` of these degrees, after a turn by `q` of the same batch rank."""
    constants = _constants(degrees, convention)

    def quarter(bands: list[SparseMatrix], x: Array) -> Array:
        # The widest is first, so that the others fit in the memory that it frees.
        return xp.barrier(xp.concatenate([band.times(x) for band in bands[::-1]][::-1]))

    def about_z(cos: Array, sin: Array, x: Array) -> Array:
        multiples = _multiples(Vector((cos, sin)), degrees[-1])
        cos, sin = (xp.rows_at(part, constants.orders) for part in multiples)
        return xp.barrier(cos * x + sin * constants.mirror.times(x))

    rows = rotation_matrix(q)
    is_polar = abs(xp.settled(rows[2][2])) > 0.7
    (_, _, xz), (_, _, yz), (zx, zy, zz) = (
        select(is_polar, Vector((-row[2], row[1], row[0])), row) for row in rows
    )
    x = xp.where(is_polar[None], quarter(constants.back, x), x)
    sin = xp.sqrt(zx * zx + zy * zy)
    x = quarter(constants.back, about_z(zy / sin, zx / sin, x))
    x = quarter(constants.there, about_z(zz, sin, x))
    return about_z(-yz / sin, xz / sin, x)
