"""A whole solve, with graduated non-convexity for the truncated loss (Yang et al. 2020).

Each stage takes two steps with constant weights. They come from a loss that is nearly
convex while μ is small, and the truncated one in the limit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from quatjax._backends import Array
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.loop import minimized
from quatjax._solver.levenberg.model import Model
from quatjax._solver.levenberg.second_order import minimized_to_second_order
from quatjax._solver.levenberg.state import Run, Settings, Stop
from quatjax._solver.sparse.problem import Problem, ResidualBlocks, Values
from quatjax._solver.sparse.saddles import past_saddles

_STEPS_IN_A_STAGE = 2  # the next stage moves the minimum, so more would be wasted
_MOST_STAGES = 300  # μ doubles in each, so it can cross 90 orders of magnitude
_MOST_MU = 1e30  # within float32's range, and long after the weights are 0 or 1


class Outcome(NamedTuple):
    values: Values
    cost: Any
    iterations: Any
    stop: Any
    weights: tuple[Any, ...]

    def with_python_scalars(self) -> "Outcome":
        cost, iterations, stop = float(self.cost), int(self.iterations), int(self.stop)
        return self._replace(cost=cost, iterations=iterations, stop=stop)


class SparseModel(Model, Protocol):
    """Its costs leave out residuals of fixed rows alone, which could hide the rest."""

    @property
    def problem(self) -> Problem: ...
    def squares(self, values: Values) -> Sequence[Any]: ...
    def with_weights(self, frozen: Sequence[Array | None]) -> Self: ...


class _Stage(NamedTuple):
    run: Run
    weights: list[Array | None]
    mus: list[Array | None]
    """Both are None for a term whose loss is not truncated."""
    is_settled: Array
    is_done: Array
    number: Array


def _first_mu(
    term: ResidualBlocks, squares: Array, quantile: float, xp: Namespace
) -> Array | None:
    """The loss starts convex up to ten times a typical residual, or to the largest."""
    if term.loss != "truncated" or not len(squares):
        return None
    ratios = squares / term.scale**2
    if term.trusted is not None:
        ratios = xp.where(term.trusted, np.nan, ratios)
    ranked, count = xp.sort(ratios), (~xp.isnan(ratios)).sum()
    place = (quantile * count.astype(ranked.dtype)).astype(count.dtype)
    typical = ranked[xp.minimum(place, count - 1)]
    reach = xp.minimum(ranked[count - 1], 100 * typical)
    return 1 / xp.fmax(2 * reach - 1, 1)


def _weights(
    term: ResidualBlocks, squares: Array, mu: Array | None, xp: Namespace
) -> Array | None:
    if mu is None:
        return None
    # scale √(μ (μ + 1)) / ‖r‖ − μ, in a form that does not cancel for a large μ.
    ratios = term.scale / xp.sqrt(xp.where(squares == 0, 1, squares))
    weights = xp.clip(mu * (ratios - 1) + ratios / (1 + xp.sqrt(1 + 1 / mu)), 0, 1)
    is_whole = squares == 0 if term.trusted is None else (squares == 0) | term.trusted
    return xp.where(is_whole, 1, weights)


def _graduated(model: SparseModel, start: Run, settings: Settings) -> Run:
    xp, terms = model.flow.xp, model.problem.terms

    def weights_at(values: Values, mus: Sequence[Array | None]) -> list[Array | None]:
        return [
            _weights(*x, xp) for x in zip(terms, model.squares(values), mus, strict=True)
        ]

    def advance(old: _Stage) -> _Stage:
        budget = xp.where(old.is_settled, settings.max_iterations + 1, _STEPS_IN_A_STAGE)
        start = old.run._replace(
            max_diagonal=xp.zeros_like(old.run.max_diagonal)
        )  # for new weights
        run = minimized(model.with_weights(old.weights), start, settings, budget)
        mus = [x if x is None else xp.minimum(2 * x, _MOST_MU) for x in old.mus]
        weights = weights_at(run.values, mus)
        pairs = zip(weights, old.weights, strict=True)
        same = [((a == b) & ((a == 0) | (a == 1))).all() for a, b in pairs if a is not None]
        is_settled = xp.stack(same).all()
        has_failed = (run.stop == Stop.MAX_ITERATIONS) | (run.stop == Stop.INVALID)
        is_done = has_failed | is_settled & (run.stop != Stop.RUNNING)
        return _Stage(run, weights, mus, is_settled, is_done, old.number + 1)

    mus = [
        _first_mu(*x, settings.quantile, xp)
        for x in zip(terms, model.squares(start.values), strict=True)
    ]
    no = xp.asarray(False)
    first = _Stage(start, weights_at(start.values, mus), mus, no, no, start.iterations * 0)
    last = model.flow.while_loop(
        lambda x: ~x.is_done & (x.number < _MOST_STAGES), advance, first
    )
    return last.run._replace(
        stop=xp.where(last.is_done, last.run.stop, np.int32(Stop.STALLED))
    )


def _minimum(model: SparseModel, start: Run, settings: Settings) -> Run:
    problem = model.problem
    is_truncated = any(x.loss == "truncated" and len(x.scale) for x in problem.terms)
    if problem.is_small and not is_truncated:
        return minimized_to_second_order(model, start, settings).run
    descend = _graduated if is_truncated else minimized
    return past_saddles(
        model, problem, lambda x: descend(model, x, settings), start, settings
    )


def solved(model: SparseModel, values: Values, settings: Settings) -> Outcome:
    """The minimum near `values`."""
    xp, terms = model.flow.xp, model.problem.terms
    count, damping = xp.asarray(0, np.int32), xp.asarray(settings.damping, model.dtype)
    zeros, zero = xp.zeros(model.problem.size, model.dtype), xp.zeros((), model.dtype)
    start = Run(values, count, count, damping, Stop.first_of(xp), zeros, zero)
    with np.errstate(all="ignore"):
        run = _minimum(model, start, settings)
        pairs = [
            term.weighed(x, xp)
            for term, x in zip(terms, model.squares(run.values), strict=True)
        ]
    cost = sum((costs.sum() for costs, _ in pairs), zero)
    return Outcome(run.values, cost, run.iterations, run.stop, tuple(w for _, w in pairs))
