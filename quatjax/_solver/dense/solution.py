"""Solves a batch, judges each minimum, and gives it its derivatives."""

import functools
import math
from typing import Any, Generic, NamedTuple, TypeVar

from quatjax._backends import RESULTS, Array, xp
from quatjax._backends.trees import tree_map
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.box import just_inside
from quatjax._solver.dense.dense_model import DenseModel
from quatjax._solver.dense.newton import Newton
from quatjax._solver.dense.normal_equations import solved
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import Unknowns, packed
from quatjax._solver.levenberg.second_order import minimized_to_second_order
from quatjax._solver.levenberg.state import Run, Settings, Stop

Values = TypeVar("Values")
Numbers = TypeVar("Numbers")


class Fit(NamedTuple, Generic[Values, Numbers]):
    """The result of `fit` and `pnp`. The last four have one entry for each problem.

    Attributes:
        values: The best that were found, shaped as the start.
        cost: At those values. It is NaN for a problem with invalid input.
        iterations: The steps tried, rejected ones included.
        converged: Whether the values are a local minimum. If not, the problem adds nothing
            to any gradient.
        unique: Whether that minimum is one point. If not, the derivative is the least step
            that keeps it a minimum.
    """

    values: Values
    cost: Numbers
    iterations: Numbers
    converged: Numbers
    unique: Numbers


def _new_fit(
    cls: type[Any],
    values: Any,
    cost: Any,
    iterations: Any,
    converged: Any,
    unique: Any = ...,
) -> Any:
    """Version 0.3 stored four fields, and only a unique minimum had converged."""
    unique = converged if unique is ... else unique
    return tuple.__new__(cls, (values, cost, iterations, converged, unique))


Fit.__new__ = staticmethod(_new_fit)  # type: ignore[assignment]
RESULTS.append(Fit)


class _Minimum(NamedTuple):
    zeros: Array
    values: Array
    active_bounds: Array
    factor: Array
    """Of the Hessian's inverse. It is NaN where rounding hides that."""


def no_problems(values: Values, like: Array) -> Fit[Values, Array]:
    """For an empty batch, as `like` is."""
    cost = like[:, 0]
    return Fit(values, cost, xp.astype(cost, xp.int32), cost > 0, cost > 0)


def first_run(residuals: Residuals, start: Array, settings: Settings) -> Run:
    zero = xp.zeros_like(start[:, 0])
    count, max_diagonal = xp.astype(zero, xp.int32), residuals.unknowns.zero_step(start)
    return Run(start, count, count, zero + settings.damping, count, max_diagonal, zero)


def _minimum(
    residuals: Residuals, settings: Settings, given: Inputs, start: Run
) -> tuple[Fit[Array, Array], _Minimum]:
    model = DenseModel(residuals, given, start.values)
    zeros = residuals.unknowns.zero_step(start.values)
    run, cost, newton = ending = minimized_to_second_order(
        model, start, settings, model.examined, Newton.placeholder(zeros)
    )
    converged, inverse = run.stop == Stop.CONVERGED, newton.inverse
    unique = converged & inverse.is_regular
    if residuals.must_be_unique:
        converged = unique
    factor = chosen_by_problem(model.has_derivatives(ending), inverse.factor, math.nan)
    minimum = _Minimum(zeros, run.values, newton.active_bounds, factor)
    return Fit(run.values, cost, run.iterations, converged, unique), minimum


def _values_at(unknowns: Unknowns, steps: Array, given: Inputs, at: _Minimum) -> Array:
    moved = unknowns.moved(at.values, steps)
    if given.bounds is None:
        return moved
    lower, upper = (unknowns.parts(x) for x in given.bounds)
    rows = zip(
        unknowns, unknowns.parts(moved), unknowns.step_parts(at.active_bounds), strict=True
    )
    return packed(
        x if kind.group else xp.where(side < 0, lower[k], xp.where(side > 0, upper[k], x))
        for k, (kind, x, side) in enumerate(rows)
    )


def _cost(residuals: Residuals, given: Inputs, values: Array) -> Array:
    """To be differentiated."""
    return residuals.cost(given, just_inside(values, given.bounds))


def _gradient(residuals: Residuals, steps: Array, given: Inputs, at: _Minimum) -> Array:
    def cost(steps: Array) -> Array:
        values = _values_at(residuals.unknowns, steps, given, at)
        return _cost(residuals, given, values).sum()

    return xp.where(at.active_bounds == 0, xp.solving().grad(cost)(steps), steps)


def _newton_step(_times_hessian: Any, rhs: Array, _given: Any, at: Any) -> Array:
    """A problem that is not used adds 0, even if its factor is NaN."""
    at = _Minimum(*at)
    step = xp.where(at.active_bounds == 0, solved(at.factor, rhs), rhs)
    return xp.where((rhs == 0).all(-1, keepdims=True), rhs, step)


def _with_stand_ins(is_good: Array, tree: Any) -> Any:
    """Each bad problem becomes a constant copy of a good one, whose zeros are not NaN."""
    donor = xp.solving().numpy.argmax(xp.astype(is_good, xp.int32))[None]
    copies = tree_map(lambda x: xp.stop_gradient(xp.take(x, donor)), tree)
    return chosen_by_problem(is_good, tree, copies)


def solution(
    residuals: Residuals, settings: Settings, given: Inputs, start: Run
) -> Fit[Array, Array]:
    """With the unknowns packed. A problem that starts as NaN has not converged."""
    solving = xp.solving()
    found, minimum = solving.as_constants(
        functools.partial(_minimum, residuals, settings), given, start
    )
    own, minimum = _with_stand_ins(found.converged, (given._replace(shared=()), minimum))

    def differentiable(shared: Any) -> tuple[Array, Array]:
        now = own._replace(shared=shared)
        equations = functools.partial(_gradient, residuals)
        steps = solving.root(equations, _newton_step, now, minimum)
        values = _values_at(residuals.unknowns, steps, now, minimum)
        cost = _cost(residuals, now, values)
        live, constant = (values, found.cost + (cost - xp.stop_gradient(cost))), found[:2]
        chosen: tuple[Array, Array] = chosen_by_problem(found.converged, live, constant)
        return chosen

    values, cost = solving.unless_void(~found.converged.any(), differentiable, given.shared)
    return Fit(values, cost, *found[2:])
