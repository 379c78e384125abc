"""Levenberg-Marquardt: when to accept a step, how to damp the next, and when to stop.

It is written without branches, so that it runs in Python and in a JAX loop alike.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from quatjax.least_squares._loop.flow import Flow
from quatjax.least_squares._problem import Problem, Values
from quatjax.least_squares._result import Stop

# Fractions of the Hessian's diagonal. A damping above 10 makes any step small, and beyond
# 1 / ε the diagonal is all that is left of the matrix.
_LIGHT_DAMPING, _HEAVY_DAMPING, _MOST_DAMPING = 1e-7, 10, 1e16


class Settings(NamedTuple):
    max_iterations: int
    tolerance: float
    polish: float
    """A finer tolerance, which it goes on to while the predicted reductions halve."""
    damping: float
    """The first, as a fraction of the Hessian's diagonal."""
    progress: bool
    quantile: float = 0.5
    """Graduation starts at ten times the residual at this quantile."""


class Proposal(NamedTuple):
    values: Values
    cost: Any
    """Before the step."""
    predicted_reduction: Any
    noise: Any
    """The least change of the cost that rounding lets one see."""
    is_solved: Any = True
    """Whether the linear solve was finished."""
    is_fresh: Any = True
    """Whether it used the present Hessian, so that a failure calls for more damping."""


class Model(Protocol):
    """A way to evaluate a problem and to solve its damped normal equations."""

    problem: Problem
    flow: Flow
    dtype: Any

    def squares(self, values: Values) -> Sequence[Any]: ...
    def cost(self, values: Values) -> Any: ...
    def proposal(self, values: Values, damping: Any, tolerance: float) -> Proposal: ...
    def with_weights(self, frozen: Sequence[Any]) -> Self: ...


class Run(NamedTuple):
    values: Values
    iterations: Any
    taken: Any
    """How many of them were accepted."""
    damping: Any
    stop: Any


class _Damping(NamedTuple):
    size: Any
    growth: Any
    was_lifted: Any
    """Whether it has been taken off since the last large step."""


class _State(NamedTuple):
    run: Run
    damping: _Damping
    predicted_reduction: Any
    """By the last step."""
    highest: Any
    """The cost at the start."""


def damping_limits(dtype: Any) -> tuple[float, float]:
    """The least damping; and the most at which a small step shows a minimum."""
    return (1e-14, 1e-11) if np.dtype(dtype).itemsize == 8 else (1e-6, 1e-5)


def visible_change(cost: Any, rounding_cost: Any, xp: Any) -> Any:
    epsilon = float(np.finfo(cost.dtype).eps)
    return (
        rounding_cost + 0.01 * xp.sqrt(rounding_cost) * xp.sqrt(cost) + 4 * epsilon * cost
    )


def _damped(old: _Damping, gain_ratio: Any, is_small: Any, model: Model) -> _Damping:
    """Nielsen's rule. After a small step the damping is lifted, to see if it was why."""
    xp, (least, slight) = model.flow.xp, damping_limits(model.dtype)
    less = old.size * xp.maximum(0.1, 1 - (2 * xp.minimum(gain_ratio, 1) - 1) ** 3)
    more = xp.maximum(
        old.size * xp.where(old.size < _LIGHT_DAMPING, 100, old.growth), slight
    )
    size = xp.where(gain_ratio > 0, xp.maximum(less, least), more)
    return _Damping(
        xp.where(is_small & ~old.was_lifted, least, size),
        xp.where(gain_ratio > 0, 2, 2 * old.growth),
        is_small | old.was_lifted & ~(gain_ratio > 0),
    )


def _print_step(is_shown: Any, number: Any, cost: Any, change: Any, damping: Any) -> None:
    if is_shown:
        figures = f"cost {cost:<15.9g}  change {change:<+9.2e}  damping {damping:.0e}"
        verdict = "" if change < 0 else "  rejected"
        print(f"step {number:3}: {figures}{verdict}", file=sys.stderr, flush=True)


def minimized(model: Model, start: Run, settings: Settings, budget: Any = None) -> Run:
    """Go on from `start`. After a `budget` of accepted steps, `stop` is still RUNNING."""
    xp, select = model.flow.xp, model.flow.select
    least, slight = damping_limits(model.dtype)

    def step(state: _State) -> _State:
        run, damping, predicted_before, highest = state
        new = model.proposal(run.values, damping.size, settings.tolerance)
        cost = model.cost(new.values)
        gain_ratio = xp.where(
            new.predicted_reduction > 0, (new.cost - cost) / new.predicted_reduction, -1
        )

        # Heavy damping also makes a step small. Then the cost must be seen to curve up.
        enough = settings.tolerance * new.cost + new.noise
        is_small = new.is_solved & (abs(new.predicted_reduction) <= enough)
        is_lightly_damped = (damping.size < _LIGHT_DAMPING) | damping.was_lifted & (
            damping.size < _HEAVY_DAMPING
        )
        is_curved = (
            is_lightly_damped
            & (gain_ratio > 0)
            & (gain_ratio < 0.9)
            & (new.predicted_reduction > 10 * new.noise)
        )
        is_minimum = is_small & ((damping.size <= slight) | is_curved)
        is_last = run.iterations >= settings.max_iterations
        is_quick = (gain_ratio > 0) & (new.predicted_reduction < 0.5 * predicted_before)
        is_rough = new.predicted_reduction > settings.polish * new.cost + new.noise
        is_done = is_minimum & (is_last | ~(is_quick & is_rough))

        # The last step may be too small to show in the cost, but it sharpens the values.
        is_taken = xp.where(is_done, cost <= new.cost + enough, (gain_ratio > 0) & ~is_last)
        is_counted = ~is_done & ~is_last & xp.isfinite(new.cost)
        iterations = xp.where(is_counted, run.iterations + 1, run.iterations)
        if settings.progress:
            row = is_counted, iterations, cost, cost - new.cost, damping.size
            model.flow.call(_print_step, *row)
        damping = select(
            new.is_fresh | (gain_ratio > 0),
            _damped(damping, gain_ratio, is_small, model),
            damping,
        )
        # An exact fit ends in the residuals' own rounding, which `noise` need not cover.
        highest = xp.maximum(highest, new.cost)
        is_stalled = damping.size > _MOST_DAMPING
        is_exact_fit = new.cost <= float(np.finfo(model.dtype).eps) ** 1.5 * highest
        stop = Stop.first_of(
            xp,
            invalid=~xp.isfinite(new.cost),
            converged=is_done | is_stalled & is_exact_fit,
            max_iterations=is_last,
            stalled=is_stalled,
        )
        values, taken = select(
            is_taken, (new.values, run.taken + 1), (run.values, run.taken)
        )
        run = Run(values, iterations, taken, damping.size, stop)
        return _State(run, damping, new.predicted_reduction, highest)

    def goes_on(state: _State) -> Any:
        is_running = state.run.stop == Stop.RUNNING
        return is_running & (budget is None or state.run.taken - start.taken < budget)

    growth, unknown, zero = (xp.asarray(x, model.dtype) for x in (2, np.inf, 0))
    damping = _Damping(xp.clip(start.damping, least, 1), growth, xp.asarray(False))
    first = _State(start._replace(stop=Stop.first_of(xp)), damping, unknown, zero)
    run: Run = model.flow.while_loop(goes_on, step, first).run
    return run
