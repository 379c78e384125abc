"""Open directions: steps that change no residual. They are found, and pinned."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from quatjax._api.host import Floats
from quatjax._solver.sparse_direct.equations import Factor
from quatjax._solver.sparse_direct.inverse import FACTOR_DAMPING, Inverse
from quatjax._solver.sparse_direct.linearize import Linearization
from quatjax._solver.sparse_direct.selection import Selection

_ROUGH = 1e-2  # a factor's error beyond which it may hide an open direction
_MOVED = 1e-7  # of a random step, in the diagonal's norm: far above what rounding leaves
_MOST_PINS = 40  # in one group of joined rows; a free similarity needs 7


class Pinned(NamedTuple):
    """JᵀWJ with a prior on each open direction. That changes no other row's covariance."""

    pins: Floats
    """What is added to the diagonal."""
    is_open: NDArray[np.bool_]
    """For each unknown, whether an open direction moves it."""
    factor: Factor | None
    error: float
    """Of that undamped factor, in its flattest direction; infinite if there is none."""


def _undamped(
    selection: Selection, here: Linearization, pins: Floats
) -> tuple[Factor | None, float]:
    """Inverse iteration finds the flattest step, and the Jacobians its true curvature."""
    try:
        factor = selection.factorised(here, 0, pins)
    except np.linalg.LinAlgError:
        return None, np.inf
    roots = np.sqrt(factor.diagonal)
    if not roots.any():
        return factor, 0
    scaled = np.random.default_rng(0).normal(size=len(roots))
    with np.errstate(all="ignore"):
        for _ in range(3):
            rhs = roots * scaled / np.abs(scaled).max()
            step = factor.solve(rhs)
            scaled = roots * step
        error = abs((here.curvature(step) + pins @ step**2) / (step @ rhs) - 1)
    return factor, float(error) if np.isfinite(error) else np.inf


def inverse_with(selection: Selection, here: Linearization, pins: Floats) -> Inverse:
    return Inverse(
        lambda x: here.times(x) + pins * x,
        selection.factorised(here, FACTOR_DAMPING, pins),
        lambda x: float(np.sqrt(abs(here.curvature(x)) + pins @ x**2)),
    )


def _most_moved(here: Linearization, moves: Floats) -> NDArray[np.intp]:
    """One unknown in each group of moved ones that residuals join."""
    size, links = len(moves), []
    for unknowns, weights in zip(here.linearizer.unknowns, here.weights, strict=True):
        read = unknowns[weights > 0]
        rows, columns = np.nonzero(moves[read])
        leaders = np.take_along_axis(read, moves[read].argmax(1)[:, None], 1)[:, 0]
        links.append(np.stack([leaders[rows], read[rows, columns]]))
    ends = np.concatenate(links, 1)
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    groups = connected_components(graph, directed=False)[1]
    order = np.argsort(-moves)[: np.count_nonzero(moves)]
    return order[np.unique(groups[order], return_index=True)[1]]


def pinned(selection: Selection, here: Linearization, wanted: NDArray[np.intp]) -> Pinned:
    """It stops early if one of the `wanted` unknowns is open."""
    diagonal, rng = here.diagonal(), np.random.default_rng(0)
    pins, roots = np.zeros_like(diagonal), np.sqrt(diagonal)
    is_open = here.linearizer.free & (diagonal == 0)
    for _ in range(_MOST_PINS):
        factor, error = _undamped(selection, here, pins)
        if error < _ROUGH:
            return Pinned(pins, is_open, factor, error)
        inverse = inverse_with(selection, here, pins)
        moves = abs(
            roots
            * inverse.open_part(rng.normal(size=len(roots)) / np.where(roots, roots, 1))
        )
        moves[moves < _MOVED] = 0
        is_open |= moves > 0
        if not moves.any() or is_open[wanted].any():
            break
        chosen = _most_moved(here, moves)
        pins[chosen] = diagonal[chosen]
    return Pinned(pins, is_open, None, np.inf)
