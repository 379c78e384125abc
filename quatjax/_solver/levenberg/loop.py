"""The loop of Levenberg-Marquardt.

A careful step has geodesic acceleration, and is damped by the largest diagonal so far. That
solves hard problems, and slows easy ones. So a large problem is careful only once it has
met trouble: a step that made a column collapse, which is taken back, or a stall.
"""

import sys
from typing import NamedTuple

import numpy as np

from quatjax._backends import Array
from quatjax._solver.levenberg import damping as damping_rule
from quatjax._solver.levenberg import stopping
from quatjax._solver.levenberg.damping import Damping
from quatjax._solver.levenberg.model import Model
from quatjax._solver.levenberg.state import Proposal, Run, Settings, Stop, Values
from quatjax._solver.levenberg.step import gain_ratio
from quatjax._solver.levenberg.stopping import Thresholds

_PROBE = 1e-6  # of the cost: what a column would add if it were as long as it has been


class _State(NamedTuple):
    run: Run
    damping: Damping
    is_careful: Array
    earlier: Values
    """Where the last step started."""
    diagonal: Array
    """Of JᵀWJ, there."""
    predicted_reduction: Array
    """By the last step."""


def epsilon_of(model: Model) -> float:
    return float(model.flow.xp.finfo(model.dtype).eps)


def _print_step(
    is_shown: Array, number: Array, cost: Array, change: Array, damping: Array
) -> None:
    if is_shown:
        figures = f"cost {cost:<15.9g}  change {change:<+9.2e}  damping {damping:.0e}"
        verdict = "" if change < 0 else "  rejected"
        print(f"step {number:3}: {figures}{verdict}", file=sys.stderr, flush=True)


def report(model: Model, settings: Settings, *row: Array) -> None:
    if settings.progress:
        model.flow.call(_print_step, *row)


def limits_at(
    model: Model,
    run: Run,
    cost: Array,
    diagonal: Array,
    settings: Settings,
    at_stake: Array | None = None,
) -> tuple[Thresholds, Array]:
    """The thresholds, and whether the fit is exact."""
    xp, problem = model.flow.xp, model.problem
    rounding, at_start = (
        problem.rounding_cost(x, diagonal, xp) for x in (run.values, problem.values)
    )
    limits = stopping.thresholds(
        cost, rounding, settings.tolerance, settings.polish, epsilon_of(model), xp, at_stake
    )
    return limits, stopping.is_exact_fit(
        cost, xp.maximum(rounding, at_start), run.max_cost, epsilon_of(model), xp
    )


def _curves_up(
    model: Model, values: Values, cost: Array, scales: Array, limits: Thresholds
) -> Array:
    """Whether the cost rises on both sides, when the unknowns that have `scales` move."""
    xp = model.flow.xp
    step = xp.sqrt(_PROBE * cost[..., None] / xp.where(scales > 0, scales, np.inf))
    costs = model.flow.map(
        lambda x: model.cost(model.moved(values, x)), xp.stack([step, -step])
    )
    return (costs > cost + limits.noise).all(0)


def _stepped(
    model: Model, old: _State, new: Proposal, settings: Settings, proves: bool
) -> _State:
    xp, run = model.flow.xp, old.run
    eps, fine = epsilon_of(model), model.resolution
    predicted, is_refused = new.predicted_reduction, xp.asarray(new.is_refused)
    cost = model.flow.cond(is_refused, lambda: new.cost, lambda: model.cost(new.values))
    gain = gain_ratio(new.cost - cost, predicted, is_refused, xp)
    limits, is_exact = limits_at(
        model, run, new.cost, new.diagonal, settings, new.cost_at_stake
    )

    is_unseen = proves and (
        stopping.goes_on_unseen(
            predicted, old.predicted_reduction, old.damping, limits, fine
        )
        & ~is_refused
        & (cost <= new.cost + limits.noise)
    )
    gain = xp.where(is_unseen, 1, gain) if proves else gain
    remaining = stopping.remaining_reduction(predicted, gain, limits.noise, xp)
    is_small = new.is_solved & (remaining <= xp.maximum(limits.negligible, limits.noise))
    is_last = run.iterations >= settings.max_iterations
    is_minimum = is_small & (
        stopping.shows_a_minimum(predicted, gain, old.damping, limits.noise, fine)
        if proves
        else True
    )
    polishes = stopping.is_worth_polishing(
        predicted, old.predicted_reduction, limits.polished
    )
    # A step on an old factor is cheap, and sees less of a soft valley.
    polishes |= ~xp.asarray(new.is_fresh) & (
        predicted > limits.polished + 0.01 * limits.unseen
    )
    # At a singular root the cost falls by a steady factor for ever.
    is_exact = is_exact & ~(cost < 0.01 * new.cost)
    is_done = is_minimum & (is_last | ~((polishes | is_unseen) & (gain > 0))) | is_exact

    # The last step may be too small to show in the cost, but it sharpens the values.
    is_harmless = ~is_refused & (cost <= new.cost + limits.negligible)
    is_taken = xp.where(is_done, is_harmless, (gain > 0) & ~is_last)
    is_counted = ~is_done & ~is_last & xp.isfinite(new.cost)
    iterations = xp.where(is_counted, run.iterations + 1, run.iterations)
    report(model, settings, is_counted, iterations, cost, cost - new.cost, run.damping)

    damping = model.flow.select(
        new.is_fresh | (gain > 0),
        damping_rule.after_step(old.damping, gain, is_small & proves, fine, xp),
        old.damping,
    )
    max_diagonal = damping_rule.remembered(
        run.max_diagonal, new.diagonal, run.damping, gain, fine, xp
    )
    max_cost = xp.maximum(run.max_cost, new.cost)
    is_stalled = damping.factor > damping_rule.MOST
    is_exact = is_exact | (is_stalled | is_done) & stopping.is_rounding(
        new.cost, max_cost, eps, xp
    )
    gone = stopping.vanished(new.diagonal, max_diagonal, eps)
    is_on_a_plateau = model.flow.cond(
        proves and is_done & old.is_careful & gone.any(-1),
        lambda: (
            ~_curves_up(
                model, run.values, new.cost, xp.where(gone, max_diagonal, 0), limits
            )
        ),
        lambda: xp.asarray(False),
    )
    stop = Stop.first_of(
        xp,
        invalid=~xp.isfinite(new.cost),
        converged=is_done & ~is_on_a_plateau | is_exact,
        max_iterations=is_last,
        stalled=is_stalled | is_done,
    )
    values, accepted = model.flow.select(
        is_taken, (new.values, run.accepted + 1), (run.values, run.accepted)
    )
    after = Run(values, iterations, accepted, damping.factor, stop, max_diagonal, max_cost)
    return _State(after, damping, old.is_careful, run.values, new.diagonal, predicted)


def _careful_after_trouble(model: Model, old: _State, new: _State) -> _State:
    xp, select, run = model.flow.xp, model.flow.select, new.run
    has_collapsed = damping_rule.has_collapsed(new.diagonal, old.diagonal)
    damping = damping_rule.starting(
        xp.full_like(run.damping, damping_rule.FIRST), model.resolution, xp
    )
    run = run._replace(
        values=select(has_collapsed, old.earlier, run.values),
        damping=damping.factor,
        stop=Stop.first_of(xp),
    )
    is_troubled = (has_collapsed | (new.run.stop == Stop.STALLED)) & ~old.is_careful
    again = new._replace(run=run, damping=damping, is_careful=xp.asarray(True))
    return select(is_troubled & (new.run.stop != Stop.INVALID), again, new)


def minimized(
    model: Model,
    start: Run,
    settings: Settings,
    budget: Array | int | None = None,
    *,
    proves: bool = True,
) -> Run:
    """Go on from `start`. After a `budget` of accepted steps, `stop` is still RUNNING.

    Unless it `proves` a minimum, it stops at the first small step, for another to judge.
    """
    xp, is_small_problem = model.flow.xp, model.problem.is_small

    def step(old: _State) -> _State:
        is_careful = is_small_problem or old.is_careful
        proposal = model.proposal(old.run, is_careful, settings.tolerance)
        new = _stepped(model, old, proposal, settings, proves)
        return new if is_small_problem else _careful_after_trouble(model, old, new)

    def goes_on(state: _State) -> Array:
        is_running = state.run.stop == Stop.RUNNING
        return is_running & (budget is None or state.run.accepted - start.accepted < budget)

    damping = damping_rule.starting(start.damping, model.resolution, xp)
    first = _State(
        start._replace(damping=damping.factor, stop=Stop.first_of(xp)),
        damping,
        xp.asarray(is_small_problem),
        start.values,
        xp.zeros_like(start.max_diagonal),
        xp.asarray(np.inf, dtype=model.dtype),
    )
    return model.flow.while_loop(goes_on, step, first).run
