"""Residuals and Jacobians on the host, in float64."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from quatjax._api.host import Floats
from quatjax._backends.jax.host import CHUNK, in_float64
from quatjax._solver.levenberg import stopping
from quatjax._solver.rounding import ROUNDING
from quatjax._solver.sparse.flow import IN_PYTHON
from quatjax._solver.sparse.problem import (
    Problem,
    ResidualBlocks,
    ResidualFunction,
    Space,
    Values,
)
from quatjax._solver.sparse_direct.equations import Layout
from quatjax._solver.sparse_direct.schur import Blocks, Columns

_FEW = 32  # rows; so many calls take about as long as one on a cheap residual's chunk
_WIDE = 100  # numbers of data in a row: more than a measurement, such as a window of them


class Evaluated(NamedTuple):
    """One term at some values, before its loss."""

    jacobians: Floats
    squares: Floats
    pulls: Floats
    """The gradients of half the squares, `(M, D)`."""
    forces: Floats
    """Ω r."""


def elements_of(term: ResidualBlocks, values: Values) -> list[Floats]:
    return [values[k].take(rows, 0) for k, rows in zip(term.names, term.rows, strict=True)]


def _chunk_size(term: ResidualBlocks) -> int:
    """Padding is wasted work, and a user's few rows or wide rows may each be costly."""
    if term.function.closed_form:
        return CHUNK
    width = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(term.data))
    return 1 if len(term.scale) <= _FEW else _FEW if width > _WIDE else CHUNK


def on_rows(method: Callable[..., Any], term: ResidualBlocks, *rows: Any) -> Any:
    """A method of the term's function."""
    return in_float64(method, *rows, size=_chunk_size(term), whole=(term.function,))


def _metered(term: ResidualBlocks, r: Floats) -> Floats:
    return r if term.metric is None else np.einsum("mij,mj->mi", term.metric, r)


def _with_tiny_columns(term: ResidualBlocks, jacobians: Floats) -> Any:
    """The few observations in which a column can be mere rounding."""
    if all(x.marker or x.tangent_size == 1 for x in term.function.spaces):
        return ()
    squares = np.einsum("mid,mid->md", jacobians, jacobians)
    limit = (
        jacobians.shape[1] * (ROUNDING * np.finfo(float).eps) ** 2 * squares.max(initial=0)
    )
    return np.unique(np.flatnonzero((squares > 0) & (squares < limit)) // squares.shape[1])


def _evaluated(term: ResidualBlocks, values: Values, is_held: Any) -> Evaluated:
    """A column that `is_held` is zero, and so its unknown stays where it is."""
    elements = elements_of(term, values)
    r, jacobians = on_rows(ResidualFunction.linearized, term, elements, term.data)
    if len(rows := _with_tiny_columns(term, jacobians)):
        own = [x[rows] for x in elements], r[rows], jacobians[rows]
        jacobians[rows] = term.function.without_rounding(*own, np)
    if is_held is not None:
        jacobians = np.where(is_held[:, None], 0, jacobians)
    forces = _metered(term, r)
    squares = np.maximum(np.einsum("mi,mi->m", r, forces), 0)
    return Evaluated(jacobians, squares, np.einsum("mid,mi->md", jacobians, forces), forces)


def _retracted(space: Space, x: Floats, steps: Floats) -> Any:
    return in_float64(Space.retracted, space, x, steps) if space.marker else x + steps


class Linearizer:
    """Evaluates a problem, and remembers the last few points."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.free = problem, problem.free(np)
        self.layout = Layout(
            {k: (problem.fixed[k], problem.spaces[k].tangent_size) for k in problem.names}
        )
        self.reads = [self.layout.read(term.names, term.rows) for term in problem.terms]
        self.unknowns = [x.unknowns(self.layout.starts) for x in self.reads]
        self.movable = [problem.movable(term) for term in problem.terms]
        self.held = [~self.free[x] if problem.held else None for x in self.unknowns]
        self._recent: list[tuple[Values, list[Evaluated]]] = []

    def at(self, values: Values) -> list[Evaluated]:
        found = next((x for x in self._recent if x[0] is values), None)
        found = found or (
            values,
            [
                _evaluated(term, values, x)
                for term, x in zip(self._problem.terms, self.held, strict=True)
            ],
        )
        self._recent = [found, *(x for x in self._recent if x is not found)][:2]
        return found[1]

    def moved(self, values: Values, step: Floats) -> Values:
        return self._problem.moved(values, step, _retracted, np)

    def summed(self, pulls: Sequence[Floats]) -> Floats:
        total = np.zeros(len(self.free))
        for unknowns, x in zip(self.unknowns, pulls, strict=True):
            total += np.bincount(unknowns.ravel(), x.ravel(), len(total))
        return np.where(self.free, total, 0)


class Linearization:
    """The cost and its gradient, and the Gauss-Newton Hessian JᵀWJ."""

    def __init__(
        self, linearizer: Linearizer, terms: Sequence[ResidualBlocks], values: Values
    ) -> None:
        self.linearizer, self.terms, self.values = linearizer, terms, values
        self.found = linearizer.at(values)
        pairs = [
            term.weighed(x.squares, np) for term, x in zip(terms, self.found, strict=True)
        ]
        self.weights = [weights for _, weights in pairs]
        self.gradient = linearizer.summed(
            [x.pulls * w[:, None] for x, w in zip(self.found, self.weights, strict=True)]
        )
        is_valid = np.isfinite(self.gradient).all()
        self._costs = [x * k for (x, _), k in zip(pairs, linearizer.movable, strict=True)]
        self.cost = np.float64(sum(x.sum() for x in self._costs) if is_valid else np.nan)

    def forces(self) -> list[Floats]:
        return [
            x.forces * w[:, None] for x, w in zip(self.found, self.weights, strict=True)
        ]

    def blocks(
        self, number: int, rows: Any = slice(None), offset: slice | None = None
    ) -> Blocks:
        """For some rows of a term; with an `offset`, for those columns alone."""
        term, jacobians = self.terms[number], self.found[number].jacobians[rows]
        jacobians = weighted = jacobians if offset is None else jacobians[..., offset]
        if term.metric is not None:
            weighted = term.metric[rows] @ weighted
        if term.loss or term.frozen is not None:
            weighted = weighted * self.weights[number][rows, None, None]
        # NumPy takes a slow path for the product of an array with its own transpose.
        turned = jacobians.mT.copy() if weighted is jacobians else jacobians.mT

        def part(down: Columns, across: Columns) -> Floats:
            product: Floats = turned[:, down] @ weighted[..., across]
            return product

        return part

    def _changes(self, step: Floats) -> list[Floats]:
        """J step."""
        pairs = zip(self.found, self.linearizer.unknowns, strict=True)
        return [
            np.einsum("mid,md->mi", x.jacobians, step[unknowns]) for x, unknowns in pairs
        ]

    def _weighted(self, changes: Sequence[Floats]) -> list[Floats]:
        rows = zip(self.terms, changes, self.weights, strict=True)
        return [_metered(term, x) * w[:, None] for term, x, w in rows]

    def reactions(self, step: Floats) -> list[Floats]:
        """W J step: how the forces change."""
        return self._weighted(self._changes(step))

    def pulled_back(self, changes: Sequence[Floats]) -> Floats:
        """JᵀW times changes of the residuals."""
        pairs = zip(self.found, self._weighted(changes), strict=True)
        return self.linearizer.summed(
            [np.einsum("mid,mi->md", x.jacobians, y) for x, y in pairs]
        )

    def times(self, step: Floats) -> Floats:
        return self.pulled_back(self._changes(step))

    def curvature(self, step: Floats) -> float:
        """stepᵀ JᵀWJ step, as a sum of squares: exact far below the matrix's rounding."""
        changes = self._changes(step)
        pairs = zip(changes, self._weighted(changes), strict=True)
        return float(sum((a * b).sum() for a, b in pairs))

    def cost_at_stake(self, step: Any) -> Any:
        changes = self._changes(step)
        pairs = zip(changes, self._weighted(changes), strict=True)
        energies = [np.einsum("mi,mi->m", a, b) for a, b in pairs]
        return stopping.cost_at_stake(self._costs, energies, IN_PYTHON.xp)

    def diagonal(self) -> Floats:
        """Of JᵀWJ."""
        blocks = (self.blocks(k)(slice(None), slice(None)) for k in range(len(self.terms)))
        return self.linearizer.summed([x.diagonal(0, 1, 2) for x in blocks])

    def length(self, step: Floats) -> float:
        return float(np.sqrt(abs(self.curvature(step))))

    def dense(self, blocks: Sequence[Floats]) -> Floats:
        """The sum of `(M, D, D)` blocks for each term, with zeros for the fixed rows."""
        size = len(self.gradient)
        total = np.zeros(size * size)
        for unknowns, x in zip(self.linearizer.unknowns, blocks, strict=True):
            places = unknowns[:, :, None] * size + unknowns[:, None]
            total += np.bincount(places.ravel(), x.ravel(), size * size)
        free = self.linearizer.free
        return np.where(free[:, None] & free, total.reshape(size, size), 0)
