"""A small problem's solve, in which the true Hessian has the last word.

Where Levenberg-Marquardt stops, Newton's steps polish the point, or leave a saddle.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from quatjax._backends import Array
from quatjax._solver.levenberg import curvature, damping, stopping
from quatjax._solver.levenberg.curvature import Curvature
from quatjax._solver.levenberg.loop import epsilon_of, limits_at, minimized, report
from quatjax._solver.levenberg.model import Model
from quatjax._solver.levenberg.state import Quadratic, Run, Settings, Stop, Values
from quatjax._solver.levenberg.stopping import Thresholds

# After so many steps Newton's get a turn, for with large residuals they are much quicker.
_STEPS_BETWEEN = 20
Examine: TypeAlias = Callable[[Quadratic, Array, Thresholds], Curvature]


class _State(NamedTuple):
    run: Run
    predicted_reduction: Array
    """By the last of Newton's steps."""
    pace: Array
    """The mean reduction by Levenberg-Marquardt's last steps."""
    cost: Array
    descends: Array
    """Whether Levenberg-Marquardt goes first."""
    is_strict: Array
    """Whether that has stopped too early, and now goes on while it can."""
    newton: Any
    """Of the last point that was examined."""


class Ending(NamedTuple):
    run: Run
    cost: Array
    newton: Any


class _Search(NamedTuple):
    tried: Array
    best: Array
    least: Array
    """The cost after the best step."""
    first: Array
    """The cost after Newton's undamped step."""


def _searched(
    model: Model,
    values: Values,
    cost: Array,
    found: Curvature,
    limits: Thresholds,
    is_zero: Array,
) -> _Search:
    """Newton's undamped step; and the others, unless it is small and does as predicted.

    If the cost `is_zero` but for rounding, any other that lowered it would do so by chance.
    """
    xp = model.flow.xp

    def try_next(old: _Search) -> _Search:
        new = model.cost(model.moved(values, model.flow.row(found.steps, old.tried)))
        best, least = model.flow.select(
            new < old.least, (old.tried, new), (old.best, old.least)
        )
        first = xp.where(old.tried == 0, new, old.first)
        return _Search(old.tried + 1, best, least, first)

    def goes_on(now: _Search) -> Array:
        is_near = found.is_convex & ~found.is_suspect & (found.newton <= limits.negligible)
        slack = xp.maximum(limits.polished, limits.noise)
        suffices = is_near & (cost - now.first >= 0.5 * found.newton - slack)
        return (now.tried == 0) | (now.tried < found.steps.shape[-2]) & ~suffices & ~is_zero

    zero, none = xp.asarray(0, dtype=xp.int32), xp.full_like(cost, np.inf)
    return model.flow.while_loop(goes_on, try_next, _Search(zero, zero, none, none))


def _measured_noise(model: Model, values: Values, step: Array) -> Array:
    """Of the cost, from its fifth differences back along a step (Moré and Wild 2011).

    A residual rounds far more than its unknowns do, if it adds them to large numbers.
    """
    xp = model.flow.xp
    steps = xp.stack([-3 * k * step for k in range(8)])
    costs = model.flow.map(lambda x: model.cost(model.moved(values, x)), steps)
    for _ in range(5):
        costs = costs[1:] - costs[:-1]
    return xp.amax(abs(costs), 0) / 16  # the differences multiply it by √252


def _judged(
    model: Model, old: _State, run: Run, settings: Settings, examine: Examine | None
) -> _State:
    xp, eps = model.flow.xp, epsilon_of(model)
    point = model.quadratic(run.values)
    cost, diagonal = point.cost, point.gram.diagonal(0, -2, -1)
    max_diagonal = xp.fmax(run.max_diagonal, diagonal)
    limits_for = functools.partial(limits_at, model, run, cost, diagonal, settings)
    if examine:
        found = examine(point, max_diagonal, limits_for()[0])
    else:
        found = curvature.examined(point, max_diagonal, eps, xp)
    limits, is_exact = limits_for(point.cost_at_stake(found.steps[..., 0, :]))
    search = _searched(model, run.values, cost, found, limits, is_exact)

    reduction = cost - search.least
    went_down = reduction > limits.noise
    is_far, is_rough = (
        went_down & (reduction > x) for x in (limits.negligible, limits.polished)
    )
    is_minimum = ~is_far & curvature.is_minimum(found, limits.negligible, is_rough)
    is_minimum |= is_exact | ~went_down & stopping.is_rounding(cost, run.max_cost, eps, xp)
    is_stuck = ~is_minimum & ~went_down & old.is_strict & found.is_convex
    is_minimum |= model.flow.cond(
        is_stuck & ~found.is_on_a_plateau & (found.newton <= 1e4 * eps * run.max_cost),
        lambda: (
            found.newton <= 8 * _measured_noise(model, run.values, found.steps[..., 0, :])
        ),
        lambda: xp.zeros_like(is_stuck),
    )

    # Newton's step may be too small to show in the cost, but it sharpens the values.
    is_sharper = ~is_rough & (search.first <= cost + limits.noise + 10 * found.newton)
    is_sharper = is_sharper & (
        is_minimum | found.is_convex & (found.newton <= limits.noise)
    )
    best, new_cost = model.flow.select(
        is_sharper, (0 * search.best, search.first), (search.best, search.least)
    )
    predicted = xp.where(is_rough, xp.fmax(found.newton, reduction), found.newton)
    # The last step is left out if it is soft, so it must be one that does not matter.
    enough = limits.settled + xp.where(
        found.is_soft, 0.01 * limits.rounding, limits.rounding
    )
    polishes = stopping.is_worth_polishing(predicted, old.predicted_reduction, enough)
    # At a singular root the cost falls by a steady factor for ever.
    is_endless = is_exact & (predicted > 0.01 * old.predicted_reduction)
    polishes = polishes & (is_sharper | is_rough) & ~is_endless
    is_last, is_paused = run.iterations >= settings.max_iterations, run.stop == Stop.RUNNING
    has_hope = ~is_minimum & (went_down | ~old.is_strict | is_paused)
    goes_on = ~is_last & (polishes | has_hope)
    stop = Stop.first_of(
        xp, running=goes_on, converged=is_minimum, max_iterations=is_last, stalled=True
    )

    is_counted = went_down & goes_on
    values, new_cost = model.flow.select(
        is_counted | (is_sharper | is_minimum & is_rough) & (goes_on | ~found.is_soft),
        (model.moved(run.values, model.flow.row(found.steps, best)), new_cost),
        (run.values, cost),
    )
    iterations = xp.where(is_counted, run.iterations + 1, run.iterations)
    report(model, settings, is_counted, iterations, new_cost, new_cost - cost, 0 * cost)

    factor = xp.clip(run.damping, None, damping.FIRST)
    steps = xp.clip(
        xp.asarray(run.iterations - old.run.iterations, dtype=model.dtype), 1, None
    )
    pace = xp.where(old.descends, (old.cost - cost) / steps, old.pace)
    is_done_here = is_minimum | polishes & is_sharper
    return _State(
        Run(values, iterations, run.accepted, factor, stop, max_diagonal, run.max_cost),
        predicted,
        pace,
        new_cost,
        descends=~is_done_here & ~(is_far & (reduction > pace)),
        is_strict=old.is_strict | ~is_done_here & ~is_far & ~is_paused,
        newton=point.newton,
    )


def minimized_to_second_order(
    model: Model,
    start: Run,
    settings: Settings,
    examine: Examine | None = None,
    newton: Any = None,
) -> Ending:
    """`examine` may stand for `curvature.examined`, if it knows a quicker way.

    A model that gives a `Quadratic.newton` gets the last back, for a first of its shapes.
    """
    xp, cond = model.flow.xp, model.flow.cond

    def descended(old: _State) -> Run:
        tolerance, polish = (
            xp.where(old.is_strict, 0, xp.asarray(x, dtype=model.dtype))
            for x in (settings.tolerance, settings.polish)
        )
        own = settings._replace(tolerance=tolerance, polish=polish)
        return minimized(model, old.run, own, _STEPS_BETWEEN, proves=False)

    def advance(old: _State) -> _State:
        run = cond(old.descends, lambda: descended(old), lambda: old.run)
        return cond(
            run.stop == Stop.INVALID,
            lambda: old._replace(run=run, cost=old.cost * np.nan),
            lambda: _judged(model, old, run, settings, examine),
        )

    unknown = xp.asarray(np.inf, dtype=model.dtype)
    yes, no = xp.asarray(True), xp.asarray(False)
    first = _State(start, unknown, unknown, unknown, yes, no, newton)
    last = model.flow.while_loop(lambda x: x.run.stop == Stop.RUNNING, advance, first)
    return Ending(last.run, last.cost, last.newton)
