"""The integrals of exp(pᵀ A p) over the unit quaternions p, in the eigenframe of A.

A is a symmetric 4×4 with A₀₀ = 0, held as its other nine `ENTRIES`: a `form`. In value it
is diag(0, −d₁, −d₂, −d₃), with gaps d ≥ 0, but it may change in any direction. The mean of
the exponential is an integral along a parabola around the negative reals,

    c = (1 / 2πi) ∮ exp(z) det(z − A)^(−1/2) dz,

on which the trapezoid rule converges geometrically, with the same nodes for every A.
"""

import cmath
import functools
import math
from typing import Any

import numpy as np

from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector, each
from quatjax._numerics.complex_numbers import conjugate_product, unit_root
from quatjax._numerics.components import dot, times
from quatjax._numerics.lengths import unit_and_gain
from quatjax._numerics.linalg import inverted

ENTRIES = (1, 1), (2, 2), (3, 3), (0, 1), (0, 2), (0, 3), (2, 3), (1, 3), (1, 2)
_RULES = {4: (1 / 5, 16), 8: (1 / 8, 36)}  # the spacing and count of nodes, by float size
_NEWTON_STEPS = 8  # a fixed count, for a trace; near the end each squares the error


def as_form(m: tuple[Vector, ...]) -> Vector:
    """The form of m − m₀₀."""
    return Vector(m[i][j] - m[0][0] if i == j else m[i][j] for i, j in ENTRIES)


def as_matrix(entries: Vector, corner: Array) -> tuple[Vector, ...]:
    found = dict(zip(ENTRIES, entries, strict=True)) | {(0, 0): corner}
    return tuple(Vector(found[min(i, j), max(i, j)] for j in range(4)) for i in range(4))


def products(p: Vector) -> Vector:
    return Vector(p[i] * p[j] for i, j in ENTRIES)


def _counted(form: Vector) -> Vector:
    diagonal, rest = form.cut(3)
    return diagonal.followed_by(rest * 2)


def paired(form: Vector, moments: Vector) -> Array:
    """pᵀ A p for the `products` of p, and its mean for their means."""
    return dot(_counted(form), moments)


def _diagonal_only(x: Vector) -> Vector:
    return x.followed_by(x * 0, x * 0)


@functools.cache
def _nodes(size: int) -> tuple[tuple[complex, ...], tuple[complex, ...]]:
    """The z in the upper half plane, and the weights whose real sum is the integral."""
    spacing, count = _RULES[size]
    roots = [complex(1, spacing * (n + 0.5)) for n in range(count)]
    weights = (4 * spacing / math.pi * a * cmath.exp(2 * a * a) for a in roots)
    return tuple(2 * a * a for a in roots), tuple(weights)


def _terms(gaps: Vector, node: Vector) -> Vector:
    """The real parts of a node's term, and of its product with each (1 + d) / (z + d).

    Each factor z + d is divided by 1 + d, against overflow, and has a root of its own: that
    of their product would be on the wrong branch.
    """
    (x, y), term = node.cut(2)
    reciprocals = []
    for d in gaps:
        scale = 1 / (1 + d)
        phase, gain = unit_and_gain(Vector(((x + d) * scale, y * scale)), False)
        term = conjugate_product(unit_root(phase), term) * xp.sqrt(gain)
        reciprocals.append(phase * gain)
    return Vector((term[0], *(dot(term, g) for g in reciprocals)))


def _sums(gaps: Vector) -> Vector:
    """The `_terms`, summed over the nodes."""
    like = gaps[0]
    nodes, weights = _nodes(like.dtype.itemsize)
    firsts = [w / cmath.sqrt(z) for z, w in zip(nodes, weights, strict=True)]
    rows = [(z.real, z.imag, w.real, w.imag) for z, w in zip(nodes, firsts, strict=True)]
    rank = 0 if xp.COMPILES_LOOPS else like.ndim
    table = Vector(xp.constant(column, like, rank) for column in zip(*rows, strict=True))
    if not xp.COMPILES_LOOPS:
        return _terms(gaps.map(lambda d: d[None]), table).map(lambda x: x.sum(0))

    def add(sums: Vector, node: Vector) -> tuple[Vector, None]:
        return sums + _terms(gaps, node), None

    # One node at a time stays in the cache, and is ten times as fast.
    sums: Vector = xp.scan(add, Vector([xp.zeros_like(like)] * 4), table)[0]
    return sums


@Need.ACCURACY
def log_integral(form: Vector) -> Array:
    """ln c."""
    gaps = -form.cut(3)[0]
    return xp.log(_sums(gaps)[0]) - 0.5 * gaps.map(xp.log1p).sum()


@log_integral.defjvp
def _log_integral_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Array, Array]:
    return log_integral(*primals), paired(*tangents, moments(*primals))


@Need.ACCURACY
def moments(form: Vector) -> Vector:
    """The means of the `products`. Each is right relative to itself, however small."""
    gaps = -form.cut(3)[0]
    (total,), sums = _sums(gaps).cut(1)
    return _diagonal_only(each(lambda x, d: x / (1 + d), sums, gaps) * (0.5 / total))


@moments.defjvp
def _moments_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    return moments(*primals), _stacked_times(_covariance(*primals), _counted(*tangents))


def _stacked_times(m: Array, x: Vector) -> Vector:
    return Vector(xp.unstack((m * Vector.rows_first([x])).sum(1)))


def _stacked_inverse(m: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix on the first two axes, with its pivots along axis 0."""
    pivots, rank = [], m.ndim - 2
    for k, row in enumerate(np.eye(m.shape[0]).tolist()):
        axis = xp.constant(tuple(row), m, rank)
        others, pivot = 1 - axis, m[k, k]
        column = m[k] * others - axis
        m = (
            m * (others[:, None] * others[None])
            - (column / pivot[None])[:, None] * column[None]
        )
        pivots.append(pivot)
    return -m, xp.stack(pivots, 0)


def _covariance(form: Vector) -> Array:
    """Of the `products`, 9×9 on the first two axes.

    Unlike the kernels above it reads the whole form, so its own derivatives are the higher
    ones of all three. With G = (z − A)⁻¹ and ⟨·⟩ the mean under the integral,
    E[pₐ pᵦ] = ⟨Gₐᵦ⟩ / 2, and the fourth moments are sums of pairs of G.
    """
    like = form[0]
    a = Vector.rows_first(as_matrix(form, xp.zeros_like(like)))[:, :, None]
    a = xp.complex(a, xp.zeros_like(a))
    z, weights = (xp.constant(x, a, like.ndim) for x in _nodes(like.dtype.itemsize))
    eye = xp.constant(tuple(map(tuple, np.eye(4).tolist())), a, like.ndim + 1)
    inverse, pivots = _stacked_inverse(eye * z[None, None] - a)
    roots = xp.sqrt(pivots / xp.stop_gradient(1 + pivots - z[None]))
    term = weights / (roots[0] * roots[1] * roots[2] * roots[3])
    flat = inverse.reshape(16, *inverse.shape[2:])

    def at(places: Any) -> Array:
        return xp.rows_at(flat, tuple(4 * i + j for i, j in places))

    def mean(x: Array) -> Array:
        return (x * term[None]).real.sum(1) / term.real.sum(0)[None]

    quads = [(*first, *second) for first in ENTRIES for second in ENTRIES]
    g = at(ENTRIES)
    crossed = at(x[::2] for x in quads) * at(x[1::2] for x in quads)
    crossed = crossed + at(x[::3] for x in quads) * at(x[1:3] for x in quads)
    fourth = mean(crossed + (g[:, None] * g[None]).reshape(crossed.shape))
    second = mean(g)
    return 0.25 * (fourth.reshape(9, 9, *like.shape) - second[:, None] * second[None])


@Need.ACCURACY
def form_with_moments(wanted: Vector) -> Vector:
    """The inverse of `moments`. Newton's method runs on 1 / E[pᵢ²], nearly linear in d."""
    target = wanted.cut(3)[0]

    def improve(gaps: Vector, _: None) -> tuple[Vector, None]:
        form = _diagonal_only(-gaps)
        m, spread = moments(form), _covariance(form)
        relative = tuple(
            Vector(spread[i, j] / m[i] / m[j] for j in range(3)) for i in range(3)
        )
        step = times(inverted(relative), Vector(m[i] / target[i] - 1 for i in range(3)))
        return gaps + Vector(step[i] / m[i] for i in range(3)), None

    start = target.map(lambda m: 0.5 / m - 0.5 / (1 - target.sum()))
    return _diagonal_only(-xp.scan(improve, start, length=_NEWTON_STEPS)[0])


@form_with_moments.defjvp
def _form_with_moments_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    form = form_with_moments(*primals)
    precision, _ = _stacked_inverse(_covariance(form))
    diagonal, rest = _stacked_times(precision, *tangents).cut(3)
    return form, diagonal.followed_by(rest * 0.5)
