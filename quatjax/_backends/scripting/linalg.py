"""Products, factors and eigenvalues of one problem's small matrices, in a script."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatjax._backends import Array, xp
from quatjax._backends.recorder.recording import Recording, record
from quatjax._backends.recorder.structures import Element
from quatjax._backends.scripting import backend
from quatjax._backends.scripting.control_flow import counted, while_loop
from quatjax._backends.solving import identity_matrix
from quatjax._compiler.operations import Op
from quatjax._compiler.scripts.arrays import Scripted, broadcast_shapes, empty, write
from quatjax._compiler.scripts.statements import current

_UNROLLED = 10  # rows: the work on a smaller matrix is one listing, with no loop over it
_LONG = 16  # terms of a sum, from which on several sums are taken side by side
_MOST_SWEEPS = 30


def _blocks(size: int, most: int) -> list[slice]:
    """Up to `most` equal stretches that cover a range. They may overlap."""
    length = math.ceil(size / most)
    starts = (min(k, size - length) for k in range(0, size, length))
    return [slice(k, k + length) for k in starts]


def products(a: Scripted, b: Scripted) -> Scripted:
    """A sum must wait for each of its terms, so a long one goes along with some others."""
    is_symmetric, a, b = a is b, a[..., None, :], b[..., None, :, :]
    if a.shape[-1] < _LONG:
        return (a * b).sum(-1)
    found = empty((*broadcast_shapes(a.shape, b.shape)[:-1], 1))
    rows = _blocks(a.shape[-3], 3)
    columns = rows if is_symmetric else _blocks(b.shape[-2], 9 // len(rows))
    for i, k in itertools.product(rows, columns):
        if not is_symmetric or i.start <= k.start:
            write(Op.MUL, [a[..., i, :, :], b[..., k, :]], [found[..., i, k, :]])
    for i, k in itertools.combinations(rows, 2) if is_symmetric else ():
        write(None, [found[..., i, k, 0].mT], [found[..., k, i, 0]])
    return found[..., 0]


@functools.lru_cache(64)
def _recorded(
    function: Callable[..., Any], size: int, count: int, itemsize: int
) -> Recording:
    return record(function, [Element((size, size))] * count, itemsize)


def _on_matrices(function: Callable[..., Any], *matrices: Scripted) -> Any:
    """A function of square matrices that runs on the recorder too."""
    if (size := matrices[0].shape[-1]) > _UNROLLED:
        return function(*matrices)
    recording = _recorded(function, size, len(matrices), current().itemsize)
    return backend.called(recording, *matrices)


def _inverse_factor(m: Array) -> Array:
    """Elimination takes `[m, I]` to `[Lᵀ, L⁻¹]`. Each round finishes the first row."""
    size, zeros, rows = m.shape[-1], xp.zeros_like(m), []
    right = zeros[..., :0]
    for k in range(size):
        gain = xp.rsqrt(xp.where(m[..., :1, :1] > 0, m[..., :1, :1], math.nan))
        column = m[..., :1, 1:].mT * gain
        row = xp.concatenate([right[..., :1, :] * gain, gain], -1)
        rows.append(xp.concatenate([row, zeros[..., :1, k + 1 :]], -1))
        m = m[..., 1:, 1:] - column * column.mT
        right = xp.concatenate([right[..., 1:, :], zeros[..., k + 1 :, :1]], -1)
        right = right - column * row
    return xp.concatenate(rows, -2)


def inverse_factor(m: Scripted) -> Scripted:
    found: Scripted = _on_matrices(_inverse_factor, m)
    return found


def _turned(m: Array, cos: Array, sin: Array) -> Array:
    """Each row of the first half with its partner in the second. Then partners change.

    All rows but the first move on round a ring, so each two meet once in a sweep.
    """
    half = m.shape[-2] // 2
    p, q = m[..., :half, :], m[..., half:, :]
    p, q = cos * p - sin * q, sin * p + cos * q
    ring = [p[..., :1, :], q[..., :1, :], p[..., 1:-1, :], q[..., 1:, :], p[..., -1:, :]]
    return xp.concatenate(ring if half > 1 else [p, q], -2)


def _jacobi_round(m: Array, vectors: Array) -> tuple[Array, Array]:
    """It zeroes the entry between each two partners (Brent and Luk 1985)."""
    half = m.shape[-1] // 2
    own, between = m.diagonal(0, -2, -1), m[..., :half, half:].diagonal(0, -2, -1)
    cotangent = (own[..., half:] - own[..., :half]) / (2 * between)
    tangent = 1 / (abs(cotangent) + xp.sqrt(cotangent * cotangent + 1))
    tangent = xp.where(between == 0, 0, xp.where(cotangent < 0, -tangent, tangent))
    cos = xp.rsqrt(tangent * tangent + 1)[..., None]
    sin = cos * tangent[..., None]
    m = _turned(_turned(m, cos, sin).mT, cos, sin)
    # One triangle stands for both, or the other's rounding would never be turned away.
    rows = [xp.concatenate([m[..., :k, k], m[..., k, k:]], -1) for k in range(2 * half)]
    return xp.stack(rows, -2), _turned(vectors, cos, sin)


def eigh(m: Scripted) -> tuple[Scripted, Scripted]:
    """By Jacobi's method, in which all lanes do the same."""
    size, where = m.shape[-1], backend.where
    m = (m + m.mT) * 0.5
    for _ in range(2 * (size % 2)):  # a partner for the odd one, which it never turns
        m = backend.concatenate([m, backend.zeros_like(m[..., :1])], -1).mT
    identity: Any = identity_matrix(m.shape[-1], m)  # type: ignore[arg-type]

    def is_rough(m: Scripted) -> Scripted:
        others = backend.amax(where(identity > 0, 0, abs(m)), (-2, -1))
        largest = backend.amax(abs(m.diagonal(0, -2, -1)), -1)
        return others > float(np.finfo(m.dtype).eps) / 4 * largest

    def swept(state: tuple[Scripted, Scripted, Any]) -> tuple[Scripted, Scripted, Any]:
        sweeps, goes_on, old = state
        new = counted(m.shape[-1] - 1, lambda _, x: _on_matrices(_jacobi_round, *x), old)
        new = tuple(where(goes_on[..., None, None], *x) for x in zip(new, old, strict=True))
        return sweeps + 1, is_rough(new[0]) & (sweeps < _MOST_SWEEPS), new

    first = backend.asarray(0), is_rough(m), (m, identity.broadcast_to(m.shape))
    m, vectors = while_loop(lambda x: x[1].any(), swept, first, is_ragged=False)[2]
    values, vectors = m.diagonal(0, -2, -1)[..., :size], vectors[..., :size, :size]

    places, column = backend.places(size), values[..., None]
    row = values[..., None, :]
    ranks = ((row < column) | (row == column) & (places < places[:, None])).sum(-1)
    is_it = ranks[..., None, :] == places[:, None]
    vectors = where(is_it[..., None], vectors[..., None, :, :], 0).sum(-2)
    return where(is_it, row, 0).sum(-1), vectors.mT
