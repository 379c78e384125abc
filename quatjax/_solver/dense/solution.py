"""Solves a batch, judges each minimum, and gives it its derivatives."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

from quatjax._backends import RESULTS, Array, xp
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.dense_model import DenseModel
from quatjax._solver.dense.derivative import Minimum, with_derivatives
from quatjax._solver.dense.newton import Newton
from quatjax._solver.dense.residuals import Inputs, Residuals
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


def no_problems(values: Values, like: Array) -> Fit[Values, Array]:
    """For an empty batch, as `like` is."""
    cost = like[:, 0]
    return Fit(values, cost, xp.astype(cost, xp.int32), cost > 0, cost > 0)


def first_run(residuals: Residuals, start: Array, settings: Settings) -> Run:
    zero = xp.zeros_like(start[:, 0])
    count, max_diagonal = xp.astype(zero, xp.int32), residuals.unknowns.zero_step(start)
    return Run(start, count, count, zero + settings.damping, count, max_diagonal, zero)


def minima(
    residuals: Residuals, settings: Settings, given: Inputs, start: Array
) -> tuple[Fit[Array, Array], Minimum]:
    """With the unknowns packed. A problem that starts as NaN has not converged."""
    model, first = (
        DenseModel(residuals, given, start),
        first_run(residuals, start, settings),
    )
    zeros = residuals.unknowns.zero_step(start)
    run, cost, newton = ending = minimized_to_second_order(
        model, first, settings, model.examined, Newton.placeholder(zeros)
    )
    converged, inverse = run.stop == Stop.CONVERGED, newton.inverse
    unique = converged & inverse.is_regular
    if residuals.must_be_unique:
        converged = unique
    factor = chosen_by_problem(model.has_derivatives(ending), inverse.factor, math.nan)
    minimum = Minimum(zeros, run.values, newton.active_bounds, factor)
    return Fit(run.values, cost, run.iterations, converged, unique), minimum


def finished(
    residuals: Residuals, given: Inputs, found: Fit[Array, Array], minimum: Minimum
) -> Fit[Array, Array]:
    """What `minima` has found, with its derivatives."""
    live = with_derivatives(residuals, given, minimum, found.cost, found.converged)
    return Fit(*live, *found[2:])
