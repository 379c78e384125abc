"""Residuals and Jacobians on the host, in float64."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quatjax._backends.jax_host import CHUNK, in_float64
from quatjax._ground.host import Floats
from quatjax.least_squares._host.equations import Layout
from quatjax.least_squares._host.schur import Blocks, Columns
from quatjax.least_squares._problem import (
    Problem,
    ResidualFunction,
    Residuals,
    Space,
    Values,
)


class Evaluated(NamedTuple):
    """One term at some values, before its loss."""

    jacobians: Floats
    squares: Floats
    pulls: Floats
    """The gradients of half the squares, `(M, D)`."""


def elements_of(term: Residuals, values: Values) -> list[Floats]:
    return [values[k].take(rows, 0) for k, rows in zip(term.names, term.rows, strict=True)]


def chunk_size(term: Residuals) -> int:
    """A user's few residuals may each be costly, and are not padded to a whole chunk."""
    return CHUNK if term.function.closed_form or len(term.scale) > 32 else 1


def _metered(term: Residuals, r: Floats) -> Floats:
    return r if term.metric is None else np.einsum("mij,mj->mi", term.metric, r)


def _evaluated(term: Residuals, values: Values) -> Evaluated:
    r, jacobians = in_float64(
        ResidualFunction.linearized,
        term.function,
        elements_of(term, values),
        term.data,
        size=chunk_size(term),
    )
    forces = _metered(term, r)
    squares = np.maximum(np.einsum("mi,mi->m", r, forces), 0)
    return Evaluated(jacobians, squares, np.einsum("mid,mi->md", jacobians, forces))


def _retracted(space: Space, x: Floats, steps: Floats) -> Any:
    return in_float64(Space.retracted, space, x, steps) if space.marker else x + steps


class Linearizer:
    """Evaluates a problem, and remembers the last few points."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._free = problem, problem.free(np)
        self.layout = Layout(
            {k: (problem.fixed[k], problem.spaces[k].steps) for k in problem.names}
        )
        self.reads = [self.layout.read(term.names, term.rows) for term in problem.terms]
        self.unknowns = [x.unknowns(self.layout.starts) for x in self.reads]
        self._recent: list[tuple[Values, list[Evaluated]]] = []

    def at(self, values: Values) -> list[Evaluated]:
        found = next((x for x in self._recent if x[0] is values), None)
        found = found or (
            values,
            [_evaluated(term, values) for term in self._problem.terms],
        )
        self._recent = [found, *(x for x in self._recent if x is not found)][:2]
        return found[1]

    def moved(self, values: Values, step: Floats) -> Values:
        return self._problem.moved(values, step, _retracted, np)

    def summed(self, pulls: Sequence[Floats]) -> Floats:
        total = np.zeros(len(self._free))
        for unknowns, x in zip(self.unknowns, pulls, strict=True):
            total += np.bincount(unknowns.ravel(), x.ravel(), len(total))
        return np.where(self._free, total, 0)


class Linearization:
    """The cost and its gradient, and the Gauss-Newton Hessian JᵀWJ."""

    def __init__(
        self, linearizer: Linearizer, terms: Sequence[Residuals], values: Values
    ) -> None:
        self._linearizer, self._terms, self.values = linearizer, terms, values
        self._found = linearizer.at(values)
        pairs = [
            term.weighed(x.squares, np) for term, x in zip(terms, self._found, strict=True)
        ]
        self.weights = [weights for _, weights in pairs]
        self.gradient = linearizer.summed(
            [x.pulls * w[:, None] for x, w in zip(self._found, self.weights, strict=True)]
        )
        is_valid = np.isfinite(self.gradient).all()
        self.cost = np.float64(
            sum(costs.sum() for costs, _ in pairs) if is_valid else np.nan
        )

    def blocks(
        self, number: int, rows: Any = slice(None), offset: slice | None = None
    ) -> Blocks:
        """For some rows of a term; with an `offset`, for those columns alone."""
        term, jacobians = self._terms[number], self._found[number].jacobians[rows]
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

    def _changes(self, step: Floats) -> list[tuple[Floats, Floats]]:
        """J step, and W J step."""
        changes = []
        for term, x, w, unknowns in zip(
            self._terms, self._found, self.weights, self._linearizer.unknowns, strict=True
        ):
            change = np.einsum("mid,md->mi", x.jacobians, step[unknowns])
            changes.append((change, _metered(term, change) * w[:, None]))
        return changes

    def curvature(self, step: Floats) -> float:
        """stepᵀ JᵀWJ step, as a sum of squares: exact far below the matrix's rounding."""
        return float(sum((a * b).sum() for a, b in self._changes(step)))

    def times(self, step: Floats) -> Floats:
        pairs = zip(self._found, self._changes(step), strict=True)
        return self._linearizer.summed(
            [np.einsum("mid,mi->md", x.jacobians, b) for x, (_, b) in pairs]
        )
