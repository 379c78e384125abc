"""Blocks of (JᵀWJ)⁻¹, and the test for a free gauge."""

import itertools
from typing import Any

import numpy as np

from quatjax._ground.host import Floats
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._host.equations import Factor
from quatjax.least_squares._host.linearize import Linearization
from quatjax.least_squares._host.selection import Selection
from quatjax.least_squares._host.sparse import Integers, superlu

_MOST_COLUMNS = 240  # for more, it is quicker to find every diagonal block at once
_COLUMNS_AT_ONCE = 48  # eight poses' right-hand sides, which bounds the memory


def regular_factor(selection: Selection, here: Linearization) -> Factor | None:
    """The undamped factor, or None if some step changes no residual.

    Inverse iteration finds the flattest step. Its curvature then comes from the Jacobians,
    for the matrix cannot tell a free gauge from a long chain's bending.
    """
    try:
        factor = selection.factorised(here, 0)
    except np.linalg.LinAlgError:
        return None
    roots = np.sqrt(factor.diagonal)
    if not roots.any():
        return factor
    scaled = np.random.default_rng(0).normal(size=len(roots))
    with np.errstate(all="ignore"):
        for _ in range(3):
            step = factor.solve(roots * scaled / np.abs(scaled).max())
            scaled = roots * step
        is_regular = here.curvature(step) > np.finfo(float).eps * (scaled**2).sum()
    return factor if is_regular else None


def _by_columns(factor: Factor, starts: Integers, size: int) -> Floats:
    blocks, count = [np.zeros((0, size, size))], max(_COLUMNS_AT_ONCE // size, 1)
    for first in range(0, len(starts), count):
        unknowns = starts[first : first + count, None] + np.arange(size)
        columns = np.arange(unknowns.size).reshape(unknowns.shape)
        rhs = np.zeros((len(factor.diagonal), unknowns.size))
        rhs[unknowns, columns] = 1
        blocks.append(factor.solve(rhs)[unknowns[:, :, None], columns[:, None]])
    return np.concatenate(blocks)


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


def marginals(function: str, model: Direct, name: str, rows: Integers) -> Floats:
    """The covariances of those rows of a variable, at the problem's own values."""
    here, layout = model.linearized(model.problem.values), model.linearizer.layout
    nodes, size = rows + layout.nodes[name].start, layout.steps[name]
    are_many = len(rows) * size > _MOST_COLUMNS
    selection = Selection(model.linearizer, here.weights, eliminates=not are_many)
    factor = regular_factor(selection, here)
    wanted = layout.starts[nodes[layout.free[nodes]], None] + np.arange(size)
    if factor is None or not factor.diagonal[wanted].all():
        raise ValueError(
            f"{function}: the problem has a free gauge: some step changes no residual, so "
            "its variance is infinite. Hold more rows fixed, or add a prior"
        )
    if are_many and len(wanted):
        pattern = selection.equations.pattern
        entries = selection.equations.entries(selection.blocks(here))
        entries[pattern.diagonal] += entries[pattern.diagonal] == 0
        every = _diagonal_blocks(pattern.matrix(entries), pattern.sizes)
        by_node = dict(zip(pattern.nodes.tolist(), every, strict=True))
        blocks = np.array(
            [by_node.get(node, np.zeros((size, size))) for node in nodes.tolist()]
        )
    else:
        blocks = _by_columns(factor, layout.starts[nodes], size)
    return 0.5 * (blocks + blocks.mT)
