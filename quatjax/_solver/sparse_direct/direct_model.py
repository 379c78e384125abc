"""The model for `"cholesky"`, on the host: damped steps from a sparse factor.

Factorising costs far more than linearising. So while undamped steps keep going as
predicted, the last factor is kept, and corrected by the curvature that they show (L-BFGS).
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from quatjax._api.host import Floats
from quatjax._backends import Array
from quatjax._solver.levenberg.damping import slight
from quatjax._solver.levenberg.state import Proposal, Quadratic, Run
from quatjax._solver.levenberg.step import accelerated, predicted_reduction
from quatjax._solver.sparse.conjugate_gradients import Progress, conjugate_gradients
from quatjax._solver.sparse.flow import IN_PYTHON
from quatjax._solver.sparse.problem import Problem, Values
from quatjax._solver.sparse_direct.equations import Factor
from quatjax._solver.sparse_direct.hessian import Hessian, bend
from quatjax._solver.sparse_direct.linearize import Linearization, Linearizer
from quatjax._solver.sparse_direct.selection import Selection, Selector

_MOST_REUSES = 12  # the length of the L-BFGS history; 3 to 20 is usual
_MOST_CORRECTIONS = 30  # a bound on the time: an unfinished step still descends
_ROUGH = 1e-2  # of the squared residual, so the usual forcing term of 0.1
_EPS = float(np.finfo(np.float64).eps)


class _Attempt(NamedTuple):
    factor: Factor
    damping: float
    history: list[tuple[Floats, Floats]]
    """Each step since the factorisation, and the change of the gradient over it."""
    start: Linearization
    step: Floats
    predicted_reduction: Array
    is_refused: Array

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


def _is_rough_enough(now: Progress) -> Any:
    return (now.relative_residual < _ROUGH) | (now.count >= _MOST_CORRECTIONS)


class DirectModel:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.flow, self.dtype = problem, IN_PYTHON, np.dtype(np.float64)
        self.resolution, self.linearizer = _EPS, Linearizer(problem)
        self._selector = Selector(self.linearizer)
        self._last: _Attempt | None = None

    def with_weights(self, frozen: Sequence[Any]) -> "DirectModel":
        other = copy.copy(self)
        other.problem, other._last = self.problem.with_terms(frozen=frozen), None
        vars(other).pop("_selection", None)
        return other

    @functools.cached_property
    def _selection(self) -> Selection:
        return self._selector.selection([term.frozen for term in self.problem.terms])

    def at_unit_length(self, values: Values) -> Values:
        return self.moved(values, np.zeros(self.problem.size))

    def moved(self, values: Values, step: Any) -> Values:
        return self.linearizer.moved(values, step)

    def linearized(self, values: Values) -> Linearization:
        with np.errstate(all="ignore"):
            return Linearization(self.linearizer, self.problem.terms, values)

    def squares(self, values: Values) -> list[Floats]:
        return [x.squares for x in self.linearizer.at(values)]

    def cost(self, values: Values) -> Any:
        return self.linearized(values).cost

    def quadratic(self, values: Values) -> Quadratic:
        here: Any = self.linearized(values)  # the loop's types are JAX's, and these NumPy's
        numbers = range(len(self.problem.terms))
        gram = here.dense([here.blocks(k)(slice(None), slice(None)) for k in numbers])
        hessian = here.dense(list(map(Hessian(here).whole, numbers))) + np.diag(
            ~self.linearizer.free
        )
        return Quadratic(here.cost, here.gradient, gram, hessian, here.cost_at_stake)

    def _attempt(
        self, here: Linearization, damping: float, max_diagonal: Floats | None
    ) -> _Attempt:
        """It is careful if `max_diagonal` is given."""
        last, selection, history = self._last, self._selection, []
        can_reuse = (
            selection.is_exact
            and not selection.equations.elimination
            and max_diagonal is None
        )
        if last and can_reuse and max(damping, last.damping) <= slight(_EPS):
            history = last.history_up_to(here)
        if last and history:
            factor, damping = last.factor, last.damping
        else:
            self._last = last = None  # or two factors would be in memory
            least = None if max_diagonal is None else damping * max_diagonal
            factor = selection.factorised(here, damping, least)
        added: Any = damping * np.maximum(
            factor.diagonal, 0 if max_diagonal is None else max_diagonal
        )

        def solve(rhs: Floats) -> Any:
            if selection.is_exact:
                return _corrected(factor.solve, history, rhs)
            return conjugate_gradients(
                lambda x: here.times(x) + added * x,
                factor.solve,
                rhs,
                _is_rough_enough,
                IN_PYTHON,
            ).x

        gradient: Any = here.gradient
        step, is_refused = solve(-gradient), IN_PYTHON.xp.asarray(False)
        predicted = predicted_reduction(step, gradient, added)
        if max_diagonal is not None:
            step, is_refused = accelerated(
                step, solve(-bend(here, step)), added, IN_PYTHON.xp
            )
        return _Attempt(factor, damping, history, here, step, predicted, is_refused)

    def proposal(
        self, run: Run, is_careful: Array | bool, tolerance: Array | float
    ) -> Proposal:
        values = run.values
        here: Any = self.linearized(values)
        if np.isfinite(here.cost):
            with contextlib.suppress(np.linalg.LinAlgError):
                self._last = found = self._attempt(
                    here,
                    float(run.damping),
                    np.asarray(run.max_diagonal) if is_careful else None,
                )
                may_end = found.predicted_reduction <= tolerance * here.cost
                return Proposal(
                    self.moved(values, found.step),
                    here.cost,
                    found.predicted_reduction,
                    cast(Array, found.factor.diagonal),
                    found.is_refused,
                    is_fresh=not found.history,
                    cost_at_stake=here.cost_at_stake(found.step) if may_end else None,
                )
        unknown: Any = np.full(self.problem.size, np.nan)
        return Proposal(values, here.cost, here.cost * np.nan, unknown, is_refused=True)
