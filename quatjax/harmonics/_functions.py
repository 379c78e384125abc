"""The harmonics and their Wigner matrices, each low degree from the one before.

In here an array has the axes of its harmonics first, and then the batch.
"""

import math
from typing import Any

import numpy as np

from quatjax._api.arguments import QUATERNION, VECTOR, Argument, ArrayLike, require_count
from quatjax._api.array_function import array_function
from quatjax._api.layout import split
from quatjax._api.masked_product import masked_product
from quatjax._api.masking import masks_itself
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import rotation_matrix
from quatjax._geometry.so3.algebra import spatial_part
from quatjax._numerics.components import total
from quatjax._numerics.lengths import direction, unit_and_gain
from quatjax.harmonics._coupling import CONVENTION, Convention, coupling
from quatjax.harmonics._factors import turned

# Up to here the matrices are quickest, and fused. Their memory grows as the degree cubed.
_LAST_BY_MATRICES = 5


def _batch_first(x: Array, axes: int = 1) -> Array:
    return xp.copied(xp.moveaxis(x, tuple(range(axes)), tuple(range(-axes, 0))))


def _merged(x: Array) -> Array:
    """With the first two axes as one."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _by_axis(x: Array) -> Any:
    """The thirds of the first axis, which belong to x, y and z."""
    size = x.shape[0] // 3
    return [x[k * size : (k + 1) * size] for k in range(3)]


@Need.SPEED.with_static_last
def _wigner_matrices(q: Vector, options: tuple[int, Convention]) -> tuple[Array, ...]:
    """Those up to a degree, by Dₗ = C (R ⊗ Dₗ₋₁) Cᵀ."""
    last, convention = options
    rows = Vector.rows_first(rotation_matrix(q))
    columns = xp.unstack(xp.moveaxis(rows, 1, 0)[:, :, None, None])
    found = [1 + 0 * rows[:1, :1]]
    for degree in range(1, last + 1):
        constants = coupling(degree, convention)
        spread = _by_axis(constants.spreading.times(xp.moveaxis(found[-1], 1, 0)))
        pairs = zip(columns, spread, strict=True)
        products = total(column * xp.moveaxis(x, 1, 0)[None] for column, x in pairs)
        found.append(xp.barrier(constants.combining.times(_merged(products))))
    return tuple(found)


@_wigner_matrices.defjvp
def _wigner_matrices_jvp(
    options: tuple[int, Convention], primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # dD = (ω · G) D, for the spatial step ω in full radians and the generators G.
    u, gain = unit_and_gain(primals[0], False)
    step = spatial_part(u, tangents[0]) * (2 * gain)
    found = _wigner_matrices(primals[0], options)
    changes = [step[0][None, None] * (0 * found[0])]
    for degree, matrix in enumerate(found[1:], 1):
        rates = _by_axis(coupling(degree, options[1]).generators.times(matrix))
        changes.append(total(x * s[None, None] for x, s in zip(rates, step, strict=True)))
    return found, tuple(changes)


@array_function("harmonics.evaluate", directions=VECTOR, convention=CONVENTION)
def evaluate(
    directions: ArrayLike, degree: int, *, convention: Convention = "standard"
) -> Array:
    """All harmonics up to a degree, `(..., 3)` to `(..., (degree + 1)²)`.

    The length of a direction does not matter, but zero gives NaN. They are smooth at the
    poles.

    Examples:
        >>> print(qj.harmonics.evaluate([0, 0, 2], 1))
        [0.2821 0.     0.4886 0.    ]
    """
    last = require_count("harmonics.evaluate", "degree", degree)
    axes = direction(split(directions)).stacked()
    found = [0.5 / math.sqrt(math.pi) + 0 * axes[:1]]
    for k in range(1, last + 1):
        products = _merged(axes[:, None] * found[-1][None])
        combined = coupling(k, convention).combining.times(products)
        found.append(xp.barrier(combined * math.sqrt((2 * k + 1) / k)))
    return _batch_first(xp.concatenate(found))


@array_function("harmonics.wigner", q=QUATERNION, convention=CONVENTION)
def wigner(q: ArrayLike, degree: int, *, convention: Convention = "standard") -> Array:
    """The matrix that `rotate` applies to one degree l, `(..., 2l + 1, 2l + 1)`.

    It is orthogonal, and a polynomial in the rotation matrix, so smooth everywhere.

    Examples:
        >>> print(qj.harmonics.wigner([1, 0, 0, 1], 1)[0])
        [0. 0. 1.]
    """
    last = require_count("harmonics.wigner", "degree", degree)
    if last <= _LAST_BY_MATRICES:
        return _batch_first(_wigner_matrices(split(q), (last, convention))[-1], 2)
    q = xp.asarray(q)
    eye = xp.constant(tuple(map(tuple, np.eye(2 * last + 1).tolist())), q, q.ndim - 1)
    return _batch_first(turned(split(q[None]), eye, range(last, last + 1), convention), 2)


@array_function("harmonics.rotate", q=QUATERNION)
def _entries(q: ArrayLike, degree: int, convention: Convention) -> Array:
    """The entries of all the matrices up to a degree, row by row."""
    found = _wigner_matrices(split(q), (degree, convention))
    return _batch_first(xp.concatenate([_merged(x) for x in found]))


def _applied(entries: Array, coefficients: Array) -> Array:
    """A column at a time, so that a shared matrix is never spread over the batch."""
    numbers, parts = iter(xp.split(coefficients)), []
    for size in range(1, 2 * math.isqrt(coefficients.shape[-1]), 2):
        block, entries = xp.cut(entries, size * size)
        columns = xp.split(block.reshape(*block.shape[:-1], size, size))
        parts.append(total(column * next(numbers)[..., None] for column in columns))
    return xp.concatenate(parts, -1)


@array_function("harmonics.rotate", entries=Argument(("E",)), coefficients=Argument(("K",)))
def _in_one_loop(entries: ArrayLike, coefficients: ArrayLike) -> Array:
    return _applied(xp.asarray(entries), xp.asarray(coefficients))


@array_function("harmonics.rotate", q=QUATERNION, coefficients=Argument(("N",)))
def _by_factors(q: ArrayLike, coefficients: ArrayLike, convention: Convention) -> Array:
    x = xp.copied(xp.moveaxis(xp.asarray(coefficients), -1, 0))
    return _batch_first(turned(split(q), x, range(math.isqrt(x.shape[0])), convention))


def _are_shared(q: Array, coefficients: Array, degree: int) -> bool:
    """Whether a loop can apply matrices that take no more memory than the coefficients."""
    spare = math.prod(coefficients.shape[:-1]) - degree * math.prod(q.shape[:-1])
    is_known = isinstance(spare, int)  # a tracer's sizes may be symbols
    return is_known and spare >= 0 and xp.fuses(coefficients)


# It is not fused whole, for one loop would make the matrices anew for each element.
@array_function(
    "harmonics.rotate", q=QUATERNION, coefficients=Argument(("N",)), convention=CONVENTION
)
@masks_itself
def rotate(
    q: ArrayLike, coefficients: ArrayLike, *, convention: Convention = "standard"
) -> Array:
    """The coefficients `(..., (degree + 1)²)` of a function after a turn by `(..., 4)`.

    The new function has at `quatjax.rotate(q, d)` what the old one had at `d`. Colours are
    a batch axis: for `(N, 3, 16)` coefficients, `q` is `(4,)` or `(N, 1, 4)`.

    Examples:
        >>> print(qj.harmonics.rotate([1, 0, 0, 1], [5, 0, 0, 1]))
        [5. 1. 0. 0.]
    """
    given = xp.asarray(coefficients)
    degree = math.isqrt(given.shape[-1]) - 1
    if degree < 0 or (degree + 1) ** 2 != given.shape[-1]:
        raise ValueError(
            "harmonics.rotate: `coefficients` must end in an axis of 1, 4, 9, 16, … "
            f"numbers that holds every degree from 0, got {tuple(given.shape)}"
        )
    if degree > _LAST_BY_MATRICES and not _are_shared(xp.asarray(q), given, degree):
        return _by_factors(q, given, convention)
    entries = _entries(q, degree, convention)
    if xp.fuses(given):
        return _in_one_loop(entries, given)
    return masked_product(_applied, entries, given)
