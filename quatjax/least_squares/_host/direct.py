"""The model for `"cholesky"`, on the host: damped steps from a sparse factor.

Factorising costs far more than linearising. So while undamped steps keep going as
predicted, the last factor is kept, and corrected by the curvature that they show (L-BFGS).
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from quatjax._ground.host import Floats
from quatjax.least_squares._host.equations import Factor
from quatjax.least_squares._host.linearize import Linearization, Linearizer
from quatjax.least_squares._host.selection import Selection, Selector
from quatjax.least_squares._loop.conjugate import conjugate_gradients
from quatjax.least_squares._loop.flow import IN_PYTHON
from quatjax.least_squares._loop.levenberg import Proposal, damping_limits, visible_change
from quatjax.least_squares._problem import Problem, Values

_MOST_REUSES = 12  # the length of the L-BFGS history; 3 to 20 is usual
_MOST_CORRECTIONS = 30  # a bound on the time: an unfinished step still descends
_ROUGH = 1e-2  # of the squared residual, so the usual forcing term of 0.1
_SLIGHT_DAMPING = damping_limits(np.float64)[1]


class _Attempt(NamedTuple):
    factor: Factor
    damping: float
    history: list[tuple[Floats, Floats]]
    """Each step since the factorisation, and the change of the gradient over it."""
    start: Linearization
    step: Floats
    predicted_reduction: float

    def history_up_to(self, here: Linearization) -> list[tuple[Floats, Floats]]:
        """Empty if the factor should not serve again."""
        drop, change = self.start.cost - here.cost, here.gradient - self.start.gradient
        is_steady = 0 < 0.25 * self.predicted_reduction < drop < 0.05 * self.start.cost
        is_convex = (self.step * change).sum() > 0
        if is_steady and is_convex and len(self.history) < _MOST_REUSES:
            return [*self.history, (self.step, change)]
        return []


def _corrected(
    solve: Callable[[Floats], Floats], history: list[tuple[Floats, Floats]], rhs: Floats
) -> Floats:
    """H⁻¹ rhs, with H updated by the `history`."""
    if not history:
        return solve(rhs)
    step, change = history[-1]
    curvature = (step * change).sum()
    alpha = (step * rhs).sum() / curvature
    inner = _corrected(solve, history[:-1], rhs - alpha * change)
    result: Floats = inner + (alpha - (change * inner).sum() / curvature) * step
    return result


class Direct:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.flow, self.dtype = problem, IN_PYTHON, np.dtype(np.float64)
        self.linearizer = Linearizer(problem)
        self._selector = Selector(self.linearizer)
        self._last: _Attempt | None = None

    def with_weights(self, frozen: Sequence[Any]) -> "Direct":
        other = copy.copy(self)
        other.problem, other._last = self.problem.with_terms(frozen=frozen), None
        vars(other).pop("_selection", None)
        return other

    @functools.cached_property
    def _selection(self) -> Selection:
        return self._selector.selection([term.frozen for term in self.problem.terms])

    def at_unit_length(self, values: Values) -> Values:
        return self.linearizer.moved(values, np.zeros(self.linearizer.layout.starts[-1]))

    def linearized(self, values: Values) -> Linearization:
        with np.errstate(all="ignore"):
            return Linearization(self.linearizer, self.problem.terms, values)

    def squares(self, values: Values) -> list[Floats]:
        return [x.squares for x in self.linearizer.at(values)]

    def cost(self, values: Values) -> np.float64:
        return self.linearized(values).cost

    def _attempt(self, here: Linearization, damping: float) -> _Attempt:
        last, selection, history = self._last, self._selection, []
        can_reuse = selection.is_exact and not selection.equations.elimination
        if last and can_reuse and max(damping, last.damping) <= _SLIGHT_DAMPING:
            history = last.history_up_to(here)
        if last and history:
            factor, damping = last.factor, last.damping
        else:
            self._last = last = None  # or two factors would be in memory
            factor = selection.factorised(here, damping)
        added = damping * factor.diagonal
        if selection.is_exact:
            step = _corrected(factor.solve, history, -here.gradient)
        else:
            step = conjugate_gradients(
                lambda x: here.times(x) + added * x,
                factor.solve,
                -here.gradient,
                lambda now: (
                    (now.relative_residual < _ROUGH) | (now.count >= _MOST_CORRECTIONS)
                ),
                IN_PYTHON,
            ).x
        predicted_reduction = 0.5 * (step * (added * step - here.gradient)).sum()
        return _Attempt(factor, damping, history, here, step, predicted_reduction)

    def proposal(self, values: Values, damping: Any, tolerance: float) -> Proposal:
        here = self.linearized(values)
        failure = Proposal(values, here.cost, np.float64(np.nan), 0)
        if not np.isfinite(here.cost):
            return failure
        try:
            self._last = found = self._attempt(here, float(damping))
        except np.linalg.LinAlgError:
            return failure
        rounding = self.problem.rounding_cost(values, found.factor.diagonal, np)
        return Proposal(
            self.linearizer.moved(values, found.step),
            here.cost,
            found.predicted_reduction,
            visible_change(here.cost, rounding, np),
            is_fresh=not found.history,
        )
