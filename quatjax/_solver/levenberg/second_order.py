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


class _Finding(NamedTuple):
    """What the Hessian, and the steps that it suggests, say of a point."""

    cost: Array
    curvature: Curvature
    search: _Search
    limits: Thresholds
    is_exact: Array

    def falls_by(self, least: Array) -> Array:
        """Whether a step was seen to lower the cost by more than that."""
        reduction = self.cost - self.search.least
        return (reduction > self.limits.noise) & (reduction > least)


def _is_minimum(model: Model, run: Run, at: _Finding, is_strict: Array) -> Array:
    xp, eps, found, limits = model.flow.xp, epsilon_of(model), at.curvature, at.limits
    is_flat = curvature.is_minimum(found, limits.negligible, at.falls_by(limits.polished))
    is_stuck = ~at.falls_by(limits.noise)
    is_minimum = is_flat & ~at.falls_by(limits.negligible) | at.is_exact
    is_minimum |= is_stuck & stopping.is_rounding(at.cost, run.max_cost, eps, xp)
    # A small gain that no step realises may be lost in more noise than was thought.
    is_stuck &= ~is_minimum & is_strict & found.is_convex & ~found.is_on_a_plateau
    return is_minimum | model.flow.cond(
        is_stuck & (found.newton <= 1e4 * eps * run.max_cost),
        lambda: (
            found.newton <= 8 * _measured_noise(model, run.values, found.steps[..., 0, :])
        ),
        lambda: xp.zeros_like(is_stuck),
    )


def _sharpens(at: _Finding, is_minimum: Array) -> Array:
    """Whether to trust Newton's step, though it is too small to show in the cost."""
    found, noise = at.curvature, at.limits.noise
    is_harmless = at.search.first <= at.cost + noise + 10 * found.newton
    is_near = is_minimum | found.is_convex & (found.newton <= noise)
    return is_harmless & is_near & ~at.falls_by(at.limits.polished)


def _buys_digits(at: _Finding, predicted: Array, before: Array) -> Array:
    # At a singular root the cost falls by a steady factor for ever.
    is_endless = at.is_exact & (predicted > 0.01 * before)
    return stopping.is_worth_polishing(predicted, before, at.limits.settled) & ~is_endless


def _examined(
    model: Model, run: Run, point: Quadratic, settings: Settings, examine: Examine | None
) -> _Finding:
    cost, diagonal = point.cost, point.gram.diagonal(0, -2, -1)
    limits_for = functools.partial(limits_at, model, run, cost, diagonal, settings)
    if examine:
        found = examine(point, run.max_diagonal, limits_for()[0])
    else:
        found = curvature.examined(
            point, run.max_diagonal, epsilon_of(model), model.flow.xp
        )
    limits, is_exact = limits_for(point.cost_at_stake(found.steps[..., 0, :]))
    is_zero = is_exact | stopping.is_rounding(
        cost, run.max_cost, epsilon_of(model), model.flow.xp
    )
    search = _searched(model, run.values, cost, found, limits, is_zero)
    return _Finding(cost, found, search, limits, is_exact)


def _judged(
    model: Model, old: _State, run: Run, settings: Settings, examine: Examine | None
) -> _State:
    xp, select, point = model.flow.xp, model.flow.select, model.quadratic(run.values)
    run = run._replace(
        max_diagonal=xp.fmax(run.max_diagonal, point.gram.diagonal(0, -2, -1))
    )
    cost, found, search, limits, _ = at = _examined(model, run, point, settings, examine)
    went_down, is_rough, is_far = map(
        at.falls_by, (limits.noise, limits.polished, limits.negligible)
    )
    is_minimum, reduction = _is_minimum(model, run, at, old.is_strict), cost - search.least

    sharpens = _sharpens(at, is_minimum)
    predicted = xp.where(is_rough, xp.fmax(found.newton, reduction), found.newton)
    polishes = (sharpens | is_rough) & _buys_digits(at, predicted, old.predicted_reduction)
    is_last, is_paused = run.iterations >= settings.max_iterations, run.stop == Stop.RUNNING
    has_hope = ~is_minimum & (went_down | ~old.is_strict | is_paused)
    goes_on = ~is_last & (polishes | has_hope)

    best, after = select(
        sharpens, (0 * search.best, search.first), (search.best, search.least)
    )
    is_taken = went_down & goes_on | (sharpens | is_minimum & is_rough) & (
        goes_on | ~found.is_soft
    )
    moved = model.moved(run.values, model.flow.row(found.steps, best))
    values, after = select(is_taken, (moved, after), (run.values, cost))
    # A round that follows another counts too, or rounding could keep two going for ever.
    is_counted = goes_on & (went_down | ~is_minimum & ~old.descends)
    iterations = xp.where(is_counted, run.iterations + 1, run.iterations)
    report(model, settings, is_counted, iterations, after, after - cost, 0 * cost)

    steps = xp.asarray(run.iterations - old.run.iterations, dtype=model.dtype)
    pace = xp.where(old.descends, (old.cost - cost) / xp.clip(steps, 1, None), old.pace)
    is_done_here = is_minimum | polishes & sharpens
    run = run._replace(
        values=values,
        iterations=iterations,
        damping=xp.clip(run.damping, None, damping.FIRST),
        stop=Stop.first_of(
            xp, running=goes_on, converged=is_minimum, max_iterations=is_last, stalled=True
        ),
    )
    return _State(
        run,
        predicted,
        pace,
        after,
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
