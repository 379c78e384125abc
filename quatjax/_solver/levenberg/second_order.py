"""A small problem's solve, in which the true Hessian has the last word.

Where Levenberg-Marquardt stops, Newton's steps polish the point, or leave a saddle.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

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
    reduction: Array
    """By the last of Newton's steps."""
    pace: Array
    """The mean reduction by Levenberg-Marquardt's last steps."""
    cost: Array
    descends: Array
    """Whether Levenberg-Marquardt goes first."""
    is_strict: Array
    """Whether that has stopped too early, and now goes on while it can."""
    point: Quadratic | None
    """The last that was examined, if it is kept."""
    is_current: Array
    """Whether the step since then was lost in the cost's rounding."""


class Ending(NamedTuple):
    run: Run
    point: Quadratic | None
    is_current: Array


class _Search(NamedTuple):
    tried: Array
    best: Array
    reduction: Array
    """By the best step."""
    first: Array
    """The reduction by Newton's undamped step."""


def _searched(
    model: Model, values: Values, cost: Array, found: Curvature, limits: Thresholds
) -> _Search:
    """Newton's undamped step; and the others, unless it is small and does as predicted."""
    xp = model.flow.xp

    def try_next(old: _Search) -> _Search:
        step = model.flow.row(found.steps, old.tried)
        reduction = cost - model.cost(model.moved(values, step))
        best, most = model.flow.select(
            reduction > old.reduction, (old.tried, reduction), (old.best, old.reduction)
        )
        return _Search(
            old.tried + 1, best, most, xp.where(old.tried == 0, reduction, old.first)
        )

    def goes_on(now: _Search) -> Array:
        is_near = found.is_convex & (found.newton <= limits.negligible)
        suffices = is_near & (now.first >= 0.5 * found.newton - limits.polished)
        return (now.tried < found.steps.shape[-2]) & ~suffices

    zero, none = xp.asarray(0, dtype=xp.int32), xp.full_like(cost, -np.inf)
    return model.flow.while_loop(goes_on, try_next, _Search(zero, zero, none, none))


def _judged(
    model: Model, old: _State, run: Run, settings: Settings, examine: Examine | None
) -> _State:
    xp, eps = model.flow.xp, epsilon_of(model)
    point = model.quadratic(run.values)
    cost, diagonal = point.cost, point.gram.diagonal(0, -2, -1)
    max_diagonal = xp.fmax(run.max_diagonal, diagonal)
    limits, is_exact = limits_at(model, run, cost, diagonal, settings)
    given = point, max_diagonal
    found = examine(*given, limits) if examine else curvature.examined(*given, eps, xp)
    _, best, reduction, first = _searched(model, run.values, cost, found, limits)

    went_down, is_far = reduction > limits.noise, reduction > limits.negligible
    is_rough = reduction > limits.polished
    is_minimum = ~is_far & curvature.is_minimum(found, limits.negligible, is_rough)
    is_minimum |= is_exact | ~went_down & stopping.is_rounding(cost, run.max_cost, eps, xp)
    polishes = stopping.is_worth_polishing(reduction, old.reduction, limits) & ~is_exact
    is_last, is_paused = run.iterations >= settings.max_iterations, run.stop == Stop.RUNNING
    has_hope = went_down | ~old.is_strict | is_paused
    goes_on = ~is_last & xp.where(is_minimum, polishes, has_hope)
    stop = Stop.first_of(
        xp, running=goes_on, converged=is_minimum, max_iterations=is_last, stalled=True
    )

    # The last step may be too small to show in the cost, but it sharpens the values.
    best, gained = model.flow.select(
        is_minimum & ~is_rough, (0 * best, first), (best, reduction)
    )
    is_counted = went_down & goes_on
    is_taken = is_counted | is_minimum & (gained >= -limits.noise)
    values = model.flow.select(
        is_taken, model.moved(run.values, model.flow.row(found.steps, best)), run.values
    )
    iterations = xp.where(is_counted, run.iterations + 1, run.iterations)
    report(model, settings, is_counted, iterations, cost - gained, -gained, 0 * cost)

    factor = xp.clip(run.damping, None, damping.FIRST)
    steps = xp.clip(
        xp.asarray(run.iterations - old.run.iterations, dtype=model.dtype), 1, None
    )
    pace = xp.where(old.descends, (old.cost - cost) / steps, old.pace)
    return _State(
        Run(values, iterations, run.accepted, factor, stop, max_diagonal, run.max_cost),
        reduction,
        pace,
        xp.where(is_taken, cost - gained, cost),
        descends=~is_minimum & ~(is_far & (reduction > pace)),
        is_strict=old.is_strict | ~is_minimum & ~is_far & ~is_paused,
        point=None if old.point is None else point,
        is_current=~is_taken | (found.newton <= limits.noise),
    )


def minimized_to_second_order(
    model: Model,
    start: Run,
    settings: Settings,
    examine: Examine | None = None,
    point: Quadratic | None = None,
) -> Ending:
    """`examine` may stand for `curvature.examined`, if it knows a quicker way.

    Given a `point` of the right shapes, it returns the last that it examined.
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
            lambda: old._replace(run=run),
            lambda: _judged(model, old, run, settings, examine),
        )

    unknown = xp.asarray(np.inf, dtype=model.dtype)
    yes, no = xp.asarray(True), xp.asarray(False)
    first = _State(start, unknown, unknown, unknown, yes, no, point, no)
    last = model.flow.while_loop(lambda x: x.run.stop == Stop.RUNNING, advance, first)
    return Ending(last.run, last.point, last.is_current)
