"""Leaves a saddle, in a problem whose Hessian is not examined.

Steps lead away from a saddle, unless a symmetry of the start holds them on its ridge. Such
a symmetry leaves a mark: numbers that never moved, or that moved alike. A result with that
mark is shaken and solved again, and the better of the two is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax._backends import Array
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.loop import epsilon_of, limits_at
from quatjax._solver.levenberg.model import Model
from quatjax._solver.levenberg.state import Run, Settings, Stop
from quatjax._solver.sparse.problem import Problem, Values

_SHAKE = 0.1  # of a usual residual, and at the most of an unknown's size or of 1
_ALIKE = 1e-8  # relative; a solve's rounding makes twins differ by less
_TWINS = 0.2  # of a variable's numbers; real data repeat a few rows
_PLANAR = 3  # so many of a pose's numbers stay in a planar graph, which is meant to


class _Search(NamedTuple):
    start: Run
    best: Run
    cost: Array
    tries_left: Array


def _bears_the_mark(
    problem: Problem, start: Values, end: Values, eps: float, xp: Namespace
) -> Array:
    is_graph, marks = all(term.function.closed_form for term in problem.terms), []
    for name, is_fixed in problem.fixed.items():
        moves = xp.where(is_fixed[:, None], np.nan, abs(end[name] - start[name]))
        sizes = abs(start[name]) + (1 if problem.spaces[name].marker else 0)
        is_idle = moves <= eps**0.85 * sizes
        if is_graph:
            marks.append((is_idle | is_fixed[:, None]).all(0).sum() > _PLANAR)
        else:
            ranked = xp.sort(moves.ravel())
            twins = (ranked[1:] - ranked[:-1] < _ALIKE * ranked[1:]).sum()
            marks += [is_idle.any(), twins > int(_TWINS * ranked.size)]
    return xp.stack(marks).any()


def _shaken(model: Model, problem: Problem, run: Run, cost: Array) -> Values:
    xp, count = model.flow.xp, sum(len(term.scale) for term in problem.terms)
    most = xp.maximum(problem.reach(run.values, xp), 1)
    sizes = xp.fmin(xp.sqrt(2 * cost / max(count, 1) / run.max_diagonal), most)
    noise = xp.sin(1e3 * xp.sqrt(xp.arange(2, problem.size + 2, dtype=model.dtype)))
    shaken: Values = model.moved(run.values, _SHAKE * sizes * (noise + xp.sign(noise)) / 2)
    return shaken


def past_saddles(
    model: Model,
    problem: Problem,
    minimized: Callable[[Run], Run],
    start: Run,
    settings: Settings,
) -> Run:
    """`minimized(start)`, or a lower minimum if that was a saddle."""
    xp, flow = model.flow.xp, model.flow

    def advance(old: _Search) -> _Search:
        run, is_first = minimized(old.start), old.tries_left == 2
        cost = model.cost(run.values)
        limits, is_exact = limits_at(model, run, cost, run.max_diagonal, settings)
        is_better = is_first | (cost < old.cost - 10 * limits.negligible)
        best, cost = flow.select(is_better, (run, cost), (old.best, old.cost))
        is_unsure = run.stop == Stop.MAX_ITERATIONS
        best = flow.select(
            is_unsure, best._replace(stop=run.stop, iterations=run.iterations), best
        )
        is_suspect = is_first & (run.stop == Stop.CONVERGED) & ~is_exact & (cost > 0)
        is_suspect &= _bears_the_mark(
            problem, start.values, run.values, epsilon_of(model), xp
        )
        values = flow.cond(
            is_suspect, lambda: _shaken(model, problem, run, cost), lambda: run.values
        )
        again = start._replace(values=values, iterations=run.iterations)
        return _Search(again, best, cost, xp.where(is_suspect, 1, 0 * old.tries_left))

    first = _Search(start, start, xp.asarray(np.inf, model.dtype), xp.asarray(2, np.int32))
    return flow.while_loop(lambda x: x.tries_left > 0, advance, first).best
