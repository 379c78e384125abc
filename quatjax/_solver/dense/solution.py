"""Solves a batch, judges each minimum, and gives it its derivatives."""

import functools
import math
from typing import Any, Generic, NamedTuple, TypeVar

from quatjax._backends import RESULTS, Array, xp
from quatjax._backends.trees import tree_map
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.dense_model import DenseModel
from quatjax._solver.dense.normal_equations import diagonal_of, solved
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import Unknowns, packed
from quatjax._solver.levenberg.second_order import minimized_to_second_order
from quatjax._solver.levenberg.state import Quadratic, Run, Settings, Stop

Values = TypeVar("Values")
Numbers = TypeVar("Numbers")

_MARGIN = 16  # in epsilons: rounding gives a singular matrix an eigenvalue of a few


class Fit(NamedTuple, Generic[Values, Numbers]):
    """The result of `fit` and `pnp`. The last three have one entry for each problem.

    Attributes:
        values: The best that were found, shaped as the start.
        cost: At those values. It is NaN for a problem with invalid input.
        iterations: The steps tried, rejected ones included.
        converged: Whether the values are a local minimum with a regular Hessian. If not,
            the problem adds nothing to any gradient.
    """

    values: Values
    cost: Numbers
    iterations: Numbers
    converged: Numbers


RESULTS.append(Fit)


class _Minimum(NamedTuple):
    zeros: Array
    values: Array
    active_bounds: Array
    factor: Array
    """The `inverse_factor` of the Hessian."""


def no_problems(values: Values, like: Array) -> Fit[Values, Array]:
    """For an empty batch, as `like` is."""
    cost = like[:, 0]
    return Fit(values, cost, xp.astype(cost, xp.int32), cost > 0)


def first_run(residuals: Residuals, start: Array, settings: Settings) -> Run:
    zero = xp.zeros_like(start[:, 0])
    count, max_diagonal = xp.astype(zero, xp.int32), residuals.unknowns.zero_step(start)
    return Run(start, count, count, zero + settings.damping, count, max_diagonal, zero)


def _is_regular(unknowns: Unknowns, found: Quadratic, factor: Array) -> Array:
    """Whether the Hessian's least eigenvalue stands clear of rounding, at unit diagonal."""
    eps = float(xp.finfo(factor.dtype).eps)
    # A turn that only rounding sees must not be scaled up to look like one that matters.
    scales = unknowns.at_least_noise(
        xp.maximum(diagonal_of(found.gram), abs(diagonal_of(found.hessian))), eps**0.5
    )
    of_hessian, of_gram = (
        1 / xp.amax((x * x).sum(1) * scales, -1)
        for x in (factor, xp.solving().inverse_factor(found.gram))
    )
    # An unfinished solve bends a free gauge a little. It leaves JᵀJ singular.
    is_regular: Array = (of_hessian > _MARGIN * eps) & (
        (of_gram > _MARGIN * eps) | (of_hessian > eps**0.4)
    )
    return is_regular


def _minimum(
    residuals: Residuals, settings: Settings, given: Inputs, start: Run
) -> tuple[Fit[Array, Array], _Minimum]:
    model = DenseModel(residuals, given, start.values)
    zeros = residuals.unknowns.zero_step(start.values)
    square = zeros[:, None] * zeros[..., None]
    nothing = Quadratic(zeros[:, 0] + math.nan, zeros, square, square, zeros)
    run, last, is_current = minimized_to_second_order(
        model, start, settings, model.examined, nothing
    )
    is_invalid = run.stop == Stop.INVALID
    found = model.flow.cond(
        ~is_current & ~is_invalid,
        lambda: model.quadratic(run.values),
        lambda: chosen_by_problem(is_invalid, nothing, last),
    )
    factor = xp.solving().inverse_factor(found.hessian)
    converged = (run.stop == Stop.CONVERGED) & _is_regular(
        residuals.unknowns, found, factor
    )
    minimum = _Minimum(zeros, run.values, found.active_bounds, factor)
    return Fit(run.values, found.cost, run.iterations, converged), minimum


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


def _gradient(residuals: Residuals, steps: Array, given: Inputs, at: _Minimum) -> Array:
    def cost(steps: Array) -> Array:
        return residuals.cost(given, _values_at(residuals.unknowns, steps, given, at)).sum()

    return xp.where(at.active_bounds == 0, xp.solving().grad(cost)(steps), steps)


def _newton_step(_times_hessian: Any, rhs: Array, _given: Any, at: Any) -> Array:
    return solved(_Minimum(*at).factor, rhs)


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
        live, constant = (values, residuals.cost(now, values)), (found.values, found.cost)
        chosen: tuple[Array, Array] = chosen_by_problem(found.converged, live, constant)
        return chosen

    values, cost = solving.unless_void(~found.converged.any(), differentiable, given.shared)
    return Fit(values, cost, found.iterations, found.converged)
