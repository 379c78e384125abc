"""The derivatives of a batch's minima, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import Standalone
from quatjax._backends.trees import tree_map
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.box import just_inside
from quatjax._solver.dense.normal_equations import solved
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import Unknowns, packed
from quatjax._solver.robust_losses import Loss


class Minimum(NamedTuple):
    zeros: Array
    values: Array
    active_bounds: Array
    factor: Array
    """Of the Hessian's inverse. It is NaN where rounding hides that."""


def _values_at(unknowns: Unknowns, steps: Array, given: Inputs, at: Minimum) -> Array:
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


def _row_cost(
    unknowns: Unknowns,
    loss: Loss,
    function: Callable[..., Array],
    step: Array,
    values: Array,
    scale: Array,
    weight: Array,
    *operands: Array,
) -> Array:
    rows = function(unknowns.moved(values[None], step[None])[0], *operands)
    given = Inputs((), scale, weights=weight)
    return Residuals(unknowns, loss).cost_of(given, rows)


def _by_loops(
    residuals: Residuals, given: Inputs, values: Array, *, is_gradient: bool
) -> Array | None:
    """The cost, or its gradient in a step, if the back end has loops for the rows."""
    unknowns, parts = residuals.unknowns, []
    own = [x[:, None] for x in (unknowns.zero_step(values), values, given.scale)]
    weights = xp.ones_like(given.scale[:1]) if given.weights is None else given.weights
    for function, operands in residuals.row_functions(given):
        cost = Standalone(_row_cost, (unknowns, residuals.loss, function))
        arrays = [*own, weights[..., None], *operands]
        parts.append(xp.solving().summed(cost, arrays, is_gradient))
    return sum(parts[1:], parts[0]) if parts and parts[0] is not None else None


def _cost(residuals: Residuals, given: Inputs, values: Array) -> Array:
    """To be differentiated."""
    values = just_inside(values, given.bounds)
    found = _by_loops(residuals, given, values, is_gradient=False)
    return residuals.cost(given, values) if found is None else found


def _gradient(residuals: Residuals, steps: Array, given: Inputs, at: Minimum) -> Array:
    def values_at(steps: Array) -> Array:
        return just_inside(_values_at(residuals.unknowns, steps, given, at), given.bounds)

    # A loop steps from `values_at(steps)`, which is the same chart while the steps are 0.
    # They are in PyTorch, which has first derivatives only.
    found = _by_loops(residuals, given, values_at(steps), is_gradient=True)
    if found is None:
        slope = xp.solving().grad(lambda x: residuals.cost(given, values_at(x)).sum())
        found = slope(steps)
    return xp.where(at.active_bounds == 0, found, steps)


def _newton_step(_times_hessian: Any, rhs: Array, _given: Any, at: Any) -> Array:
    """A problem that is not used adds 0, even if its factor is NaN."""
    at = Minimum(*at)
    step = xp.where(at.active_bounds == 0, solved(at.factor, rhs), rhs)
    return xp.where((rhs == 0).all(-1, keepdims=True), rhs, step)


def _with_stand_ins(is_good: Array, tree: Any) -> Any:
    """Each bad problem becomes a constant copy of a good one, whose zeros are not NaN."""
    donor = xp.solving().numpy.argmax(xp.astype(is_good, xp.int32))[None]
    copies = tree_map(lambda x: xp.stop_gradient(xp.take(x, donor)), tree)
    return chosen_by_problem(is_good, tree, copies)


def _plain(
    residuals: Residuals, given: Inputs, minimum: Minimum, cost: Array, converged: Array
) -> tuple[Array, Array]:
    values = _values_at(residuals.unknowns, minimum.zeros, given, minimum)
    return chosen_by_problem(converged, values, minimum.values), cost


def _differentiable(
    residuals: Residuals, given: Inputs, minimum: Minimum, cost: Array, converged: Array
) -> tuple[Array, Array]:
    solving, constant = xp.solving(), (minimum.values, cost)
    own, minimum = _with_stand_ins(converged, (given._replace(shared=()), minimum))

    def of_shared(shared: Any) -> tuple[Array, Array]:
        now = own._replace(shared=shared)
        equations = functools.partial(_gradient, residuals)
        steps = solving.root(equations, _newton_step, now, minimum)
        values = _values_at(residuals.unknowns, steps, now, minimum)
        again = _cost(residuals, now, values)
        live = values, cost + (again - xp.stop_gradient(again))
        chosen: tuple[Array, Array] = chosen_by_problem(converged, live, constant)
        return chosen

    found: tuple[Array, Array] = solving.unless_void(
        ~converged.any(), of_shared, given.shared
    )
    return found


def with_derivatives(
    residuals: Residuals, given: Inputs, minimum: Minimum, cost: Array, converged: Array
) -> tuple[Array, Array]:
    """The values and the cost. A problem that has not `converged` keeps constant ones."""
    ways = (functools.partial(x, residuals) for x in (_plain, _differentiable))
    found: tuple[Array, Array] = xp.solving().on_demand(
        *ways, given, minimum, cost, converged
    )
    return found
