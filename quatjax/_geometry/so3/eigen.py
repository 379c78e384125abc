"""The best rotation for a quadratic form, and the maps for network outputs it gives."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

from quatjax._api.arguments import MATRIX, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split, split_matrix
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.algebra import body_part, body_tangent
from quatjax._geometry.so3.matrices import flattened, strongest_row, trace_form, unflattened
from quatjax._geometry.so3.ties import least_step
from quatjax._numerics.components import Matrix, basis, dot, epsilon, select, times, total
from quatjax._numerics.lengths import rescaled_output, unit
from quatjax._numerics.linalg import definite_inverse, eliminated

Square = TypeVar("Square")
# Eigenvalues within so many epsilons tie. Long sums part equal ones further than the
# rounding of a given matrix does, and a wider margin than is needed costs accuracy.
_TIE_AS_GIVEN = 4
TIE_AFTER_SUMS = 16
_UPPER = tuple(itertools.combinations_with_replacement(range(4), 2))


def upper_triangle(m: Matrix) -> Vector:
    return Vector(m[i][j] for i, j in _UPPER)


def from_upper_triangle(upper: Vector) -> Matrix:
    entry = dict(zip(_UPPER, upper, strict=True))
    return tuple(Vector(entry[min(i, j), max(i, j)] for j in range(4)) for i in range(4))


def _trace(m: Matrix) -> Array:
    return total(row[k] for k, row in enumerate(m))


def _shifted(m: Matrix, shift: Array | float) -> Matrix:
    return tuple(
        Vector(x + shift if i == j else x for j, x in enumerate(row))
        for i, row in enumerate(m)
    )


def _purified(soft: Square, product: Callable[[Square, Square], Square]) -> Square:
    """The projector on the eigenvalues above ½, by McWeeny's step 3P² − 2P³."""

    def sharpen(p: Any, _: None) -> tuple[Any, None]:
        square: Any = product(p, p)
        return square + (square - product(square, p)) * 2, None

    return xp.scan(sharpen, soft, length=7)[0]


def _upper_product(a: Vector, b: Vector) -> Vector:
    """Of commuting symmetric matrices, each given by its upper triangle."""
    rows, columns = from_upper_triangle(a), from_upper_triangle(b)
    return Vector(dot(rows[i], columns[j]) for i, j in _UPPER)


def _by_bisection(m: Matrix, tie: float) -> Matrix:
    """The least arithmetic, in a loop of a thousand small operations.

    λ is above every eigenvalue exactly if λ − m has positive pivots, so bisection finds
    the top one, a bit a step. The inverse of λ − m then holds only its eigenspace.
    """
    negated, floor = tuple(-row for row in m), epsilon(m[0].w) / 4

    def lower(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        bound, step = state
        pivots, _factor = eliminated(_shifted(negated, bound - step), floor)
        above = functools.reduce(xp.minimum, pivots) > floor
        return (xp.where(above, bound - step, bound), step / 2), None

    start = xp.ones_like(m[0].w), xp.constant(0.5, m[0].w)
    (bound, _), _ = xp.scan(lower, start, length=round(-math.log2(2 * floor)))
    inverse = definite_inverse(_shifted(negated, bound + tie), floor)
    return from_upper_triangle(_purified(upper_triangle(inverse) * tie, _upper_product))


def _stacked_product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b).sum(1)


def _by_squaring(m: Matrix, tie: float) -> Matrix:
    """The fewest operators: each squaring of 1 + m doubles the gap below the top."""
    power = Vector.rows_first(_shifted(m, 1.0))
    for step in reversed(range(round(-math.log2(tie)))):
        power = _stacked_product(power, power)
        if step % 4 == 0:  # the top eigenvalue goes back to between 1 and 4
            power = power / xp.amax(power, (0, 1))
    top = (_stacked_product(power, power) * power).sum((0, 1)) / (power * power).sum((0, 1))
    projector = _purified(power / top, _stacked_product)
    return tuple(map(xp.vector_type.unstacked, projector))


@Need.ACCURACY.with_static_last
def top_eigenvector(m: Matrix, tie: int) -> Vector:
    """The canonical unit q with the largest qᵀ m q, for a symmetric 4×4 of size about 1.

    Either method gives the projector on the eigenvalues that tie for the top, to within
    `tie` epsilons. Its first row is the smallest turn among them, unless all are half
    turns.
    """
    mean, eps = 0.25 * _trace(m), epsilon(m[0].w)
    centred = _shifted(m, -mean)
    size = xp.sqrt(total(dot(row, row) for row in centred))
    all_tie = size <= tie * eps * abs(mean)
    scaled = tuple(row / xp.where(all_tie, math.inf, size) for row in centred)
    top = (_by_bisection if xp.COMPILES_LOOPS else _by_squaring)(scaled, tie * eps)
    row = select(xp.settled(dot(top[0], top[0])) > eps, top[0], strongest_row(top))
    return unit(times(top, row), canonical=True)


@top_eigenvector.defjvp
def _top_eigenvector_jvp(
    tie: int, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Vector, Vector]:
    # From m q = λ q, the body step b solves vec(q̄ (λ − m) q b) = vec(q̄ dm q). For a
    # nearest rotation that is (tr(S) I − S) ω = vee(Rᵀ dM − dMᵀ R), with ω = 2b.
    (m,), (dm,) = primals, tangents
    q = top_eigenvector(m, tie)
    gaps = _shifted(m, -dot(q, times(m, q)))
    curvature = tuple(-body_part(q, times(gaps, body_tangent(q, e))) for e in basis(q.v))
    # A gap within rounding of zero is a direction in which the answer is not unique.
    step = least_step(curvature, body_part(q, times(dm, q)), 32 * epsilon(q.w))
    return q, body_tangent(q, step)


def nearest_quaternion(m: Matrix, tie: int = _TIE_AS_GIVEN) -> Vector:
    return top_eigenvector(trace_form(unflattened(rescaled_output(flattened(m))), 0.0), tie)


@array_function("nearest_rotation", m=MATRIX)
def nearest_rotation(m: ArrayLike) -> Array:
    """The rotation nearest to any matrix, `(..., 3, 3)` to `(..., 4)`, with `w ≥ 0`.

    This is the 9D representation of Levinson et al. (2020). Its derivative comes from
    the optimality condition, so equal singular values do no harm. Where the answer is
    not unique it is the smallest of the best turns, with a finite gradient.

    Examples:
        >>> print(qj.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]]))
        [ 0.9732  0.      0.     -0.2298]
    """
    return join(nearest_quaternion(split_matrix(m)))


@array_function("from_symmetric", x=Argument((10,)))
def from_symmetric(x: ArrayLike) -> Array:
    """The lowest eigenvector of a symmetric 4×4, `(..., 10)` to `(..., 4)`, with `w ≥ 0`.

    This is the 10D representation of Peretroukhin et al. (2020). `x` is the upper
    triangle over `w x y z`, row by row. Ties are treated as in `nearest_rotation`.

    Examples:
        >>> print(qj.from_symmetric([2, 0, 0, 0, 3, 0, 0, 1, 0, 4]))
        [0. 0. 1. 0.]
    """
    return join(
        top_eigenvector(from_upper_triangle(-rescaled_output(split(x))), _TIE_AS_GIVEN)
    )
