"""Blocks of (JᵀWJ)⁻¹, for the rows that no open direction moves."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from quatjax._api.host import Floats
from quatjax._solver.sparse_direct.direct_model import DirectModel
from quatjax._solver.sparse_direct.gauge import inverse_with, pinned
from quatjax._solver.sparse_direct.linearize import Linearization
from quatjax._solver.sparse_direct.pattern import Integers, superlu
from quatjax._solver.sparse_direct.selection import Selection

_MOST_COLUMNS = 240  # for more, it is quicker to find every diagonal block at once
_EXACT = 1e-7  # a factor with more error than this has its solutions refined
_COLUMNS_AT_ONCE = 48  # eight poses' right-hand sides, which bounds the memory


def _by_columns(solve: Callable[[Floats], Floats], total: int, wanted: Integers) -> Floats:
    """For `(K, d)` unknowns, out of a `total`."""
    (count, size), unknowns = wanted.shape, wanted.ravel()
    columns = np.zeros((len(unknowns), size))
    for first in range(0, len(unknowns), _COLUMNS_AT_ONCE):
        chosen = np.arange(first, min(first + _COLUMNS_AT_ONCE, len(unknowns)))
        rhs = np.zeros((total, len(chosen)))
        rhs[unknowns[chosen], chosen - first] = 1
        columns[chosen] = solve(rhs)[wanted[chosen // size], chosen[:, None] - first]
    return columns.reshape(count, size, size)


def _fronts(lower: Any, bounds: Integers) -> tuple[list[Integers], list[int]]:
    """For each node, the rows below it in the factor, and the node of the first."""
    fronts, parents = [np.zeros(0, int)] * (len(bounds) - 1), []
    for node, (start, end) in enumerate(itertools.pairwise(bounds)):
        rows = np.union1d(
            fronts[node], lower.indices[lower.indptr[start] : lower.indptr[end]]
        )
        fronts[node] = rows = rows[rows >= end]
        parents.append(
            parent := int(bounds.searchsorted(rows[0], "right")) - 1 if len(rows) else -1
        )
        if parent >= 0:
            fronts[parent] = np.concatenate([fronts[parent], rows])
    return fronts, parents


def _diagonal_blocks(matrix: Any, sizes: Integers) -> list[Floats]:
    """Of the inverse, by Takahashi's recurrence, which stays in the factor's pattern."""
    factor, bounds = superlu(matrix), np.r_[0, np.cumsum(sizes)]
    lower, pivots = factor.L, factor.U.diagonal()
    fronts, parents = _fronts(lower, bounds)
    children = np.bincount(np.array(parents) + 1, minlength=len(sizes) + 1)[1:]
    known: dict[int, tuple[Integers, Floats]] = {}
    blocks = []
    for node in reversed(range(len(sizes))):
        (start, end), size, parent = bounds[node : node + 2], sizes[node], parents[node]
        rows, pointers = (
            np.concatenate([np.arange(start, end), fronts[node]]),
            lower.indptr[start : end + 1],
        )
        panel, entries = np.zeros((len(rows), size)), slice(pointers[0], pointers[-1])
        columns = np.repeat(np.arange(size), np.diff(pointers))
        panel[rows.searchsorted(lower.indices[entries]), columns] = lower.data[entries]
        inverse = np.empty((len(rows), len(rows)))
        if parent >= 0:
            places = known[parent][0].searchsorted(fronts[node])
            inverse[size:, size:] = known[parent][1].take(places, 0).take(places, 1)
            children[parent] -= 1
            if not children[parent]:
                del known[parent]
        undone = np.linalg.inv(panel[:size])
        gains = panel[size:] @ undone
        inverse[size:, :size] = across = -inverse[size:, size:] @ gains
        inverse[:size, size:] = across.T
        inverse[:size, :size] = own = (
            undone.T / pivots[start:end] @ undone - gains.T @ across
        )
        blocks.append(own)
        if children[node]:
            known[node] = rows, inverse
    return blocks[::-1]


def _every_block(
    selection: Selection, here: Linearization, pins: Floats
) -> dict[int, Floats]:
    pattern = selection.equations.pattern
    entries = selection.equations.entries(selection.blocks(here))
    entries[pattern.diagonal] += pins[pattern.unknowns] + (entries[pattern.diagonal] == 0)
    every = _diagonal_blocks(pattern.matrix(entries), pattern.sizes)
    return dict(zip(pattern.nodes.tolist(), every, strict=True))


def _blocks(
    function: str, model: DirectModel, name: str, rows: Integers, joint: bool
) -> Floats:
    """One for each row; or if they are `joint`, one for all."""
    here, layout = model.linearized(model.problem.values), model.linearizer.layout
    nodes, size = rows + layout.nodes[name].start, layout.steps[name]
    wanted, are_many = (
        layout.starts[nodes, None] + np.arange(size),
        len(rows) * size > _MOST_COLUMNS and not joint,
    )
    selection = Selection(model.linearizer, here.weights, eliminates=not are_many)
    pins, is_open, factor, error = pinned(selection, here, wanted)
    if len(refused := np.unique(rows[is_open[wanted].any(1)])):
        listed = ", ".join(f"{name}[{k}]" for k in refused[:5])
        more = f" and {len(refused) - 5} more" if len(refused) > 5 else ""
        raise ValueError(
            f"{function}: a free gauge moves {listed}{more}: some step changes no "
            "residual, so the variance there is infinite. Hold more rows fixed, add a "
            "prior, or ask for other rows"
        )
    if are_many and not factor:
        raise ValueError(
            f"{function}: the problem is too ill-conditioned for one factor to give so "
            "many covariances, as a very long chain is. Ask for at most "
            f"{_MOST_COLUMNS // size} rows at a time, which are then refined"
        )
    wanted = wanted.reshape(1, -1) if joint else wanted
    if are_many:
        every = _every_block(selection, here, pins)
        blocks = np.array([every.get(x, np.zeros((size, size))) for x in nodes.tolist()])
    elif factor and error < _EXACT:
        blocks = _by_columns(factor.solve, len(pins), wanted)
    else:
        inverse = inverse_with(selection, here, pins)
        blocks = _by_columns(
            lambda rhs: np.stack([inverse(x) for x in rhs.T], 1), len(pins), wanted
        )
    is_free = model.linearizer.free[wanted]
    return np.where(is_free[:, None] & is_free[..., None], blocks, 0)


def marginals(
    function: str, model: DirectModel, name: str, rows: Integers, joint: bool
) -> Floats:
    """The covariances of those rows of a variable, at the problem's own values."""
    try:
        blocks = _blocks(function, model, name, rows, joint)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{function}: the problem is too ill-conditioned for float64: some step "
            "changes the residuals by hardly more than rounding does. Add a prior, or "
            "hold more rows fixed"
        ) from None
    blocks = 0.5 * (blocks + blocks.mT)
    size = model.problem.spaces[name].tangent_size
    return blocks.reshape((len(rows), size) * 2) if joint else blocks
