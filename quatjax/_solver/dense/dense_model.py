"""The `Model` of a batch of dense problems, for the loop in `levenberg`."""

import functools
import math
from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import Expansion
from quatjax._solver.dense.batch_flow import BatchFlow
from quatjax._solver.dense.normal_equations import (
    BoxedStep,
    diagonal_of,
    solved,
    step_in_box,
    times,
    uncoupled,
    with_diagonal,
)
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import Unknowns
from quatjax._solver.levenberg import curvature, stopping
from quatjax._solver.levenberg.control_flow import ControlFlow, Namespace
from quatjax._solver.levenberg.curvature import Curvature
from quatjax._solver.levenberg.state import Proposal, Quadratic, Run
from quatjax._solver.levenberg.step import accelerated
from quatjax._solver.levenberg.stopping import Thresholds


class _Start(NamedTuple):
    unknowns: Unknowns
    values: Array
    is_small: bool = True

    def rounding_cost(self, values: Array, diagonal: Array, xp: Namespace) -> Array:
        return stopping.rounding_cost(self.unknowns.reach(values), diagonal, xp)


class _Linearization(NamedTuple):
    expansion: Expansion
    rows: Array
    jacobian: Array
    weighted: Array
    """WJ, with the rows' numbers along one axis."""
    cost: Array
    gradient: Array
    gram: Array


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


def _damped(gram: Array, added: Array) -> Array:
    """An unknown that nothing has measured yet gets a 1, and so no step."""
    return with_diagonal(gram, xp.where(added > 0, diagonal_of(gram) + added, 1))


class DenseModel:
    def __init__(self, residuals: Residuals, given: Inputs, start: Array) -> None:
        self._residuals, self._given, self._solving = residuals, given, xp.solving()
        self._eps = float(xp.finfo(start.dtype).eps)
        self.flow: ControlFlow = BatchFlow(start[:, 0])
        self.problem, self.dtype = _Start(residuals.unknowns, start), start.dtype

    def cost(self, values: Array) -> Array:
        return self._residuals.cost(self._given, values)

    def moved(self, values: Array, step: Array) -> Array:
        moved = self._residuals.unknowns.moved(values, step)
        if self._given.bounds is None:
            return moved
        return xp.minimum(xp.maximum(moved, self._given.bounds[0]), self._given.bounds[1])

    def _linearized(self, values: Array) -> _Linearization:
        expansion = self._residuals.expanded(self._given, values)
        rows, jacobian = expansion.linearized()
        weighted = jacobian
        if self._residuals.loss or self._given.weights is not None:
            weights = self._residuals.weights_of(self._given, rows)[0]
            weighted = jacobian * weights[:, None, :, None]
        weighted = _flat(weighted)
        gradient = times(weighted, _flat(rows))
        cost = self._residuals.cost_of(self._given, rows)
        cost = xp.where(self.flow.xp.isfinite(gradient).all(-1), cost, math.nan)
        gram = self._solving.products(weighted, _flat(jacobian))
        return _Linearization(expansion, rows, jacobian, weighted, cost, gradient, gram)

    def _room(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest step."""
        assert self._given.bounds is not None
        (lower, upper), as_steps = self._given.bounds, self._residuals.unknowns.as_steps
        return as_steps(lower - values, -math.inf), as_steps(upper - values, math.inf)

    def _active_bounds(self, values: Array, here: _Linearization) -> Array:
        """A bound holds an unknown that is pushed against it, from too near to matter."""
        if self._given.bounds is None:
            return xp.zeros_like(here.gradient)
        (down, up), slope = self._room(values), here.gradient
        gap = xp.where(slope > 0, -down, up)
        is_near = (gap * gap * diagonal_of(here.gram) + gap * abs(slope)) <= (
            self._eps * here.cost[:, None]
        )
        is_held = is_near & ((slope != 0) | (down == up))
        return xp.where(is_held, xp.where(slope > 0, -1, xp.ones_like(slope)), 0)

    def _bounded_velocity(
        self, values: Array, here: _Linearization, added: Array
    ) -> tuple[BoxedStep, Array]:
        """The step, and what it has added to the diagonal.

        An unknown slows down as it nears a bound (Coleman and Li 1996). One that runs into
        its bound early tends to stay there, at a worse minimum.
        """
        room, is_free = self._room(values), self._active_bounds(values, here) == 0
        gap = xp.where(here.gradient > 0, -room[0], room[1])
        added = added + xp.where(is_free & (gap > 0), abs(here.gradient) / gap, 0)
        matrix = _damped(here.gram, added)
        return step_in_box(matrix, here.gradient, is_free, room, self.flow), added

    def proposal(
        self, run: Run, is_careful: Array | bool, tolerance: Array | float
    ) -> Proposal:
        values, here = run.values, self._linearized(run.values)
        diagonal = diagonal_of(here.gram)
        added = run.damping[:, None] * xp.maximum(diagonal, run.max_diagonal)
        if self._given.bounds is None:
            factor, is_free = self._solving.inverse_factor(_damped(here.gram, added)), None
            velocity = -solved(factor, here.gradient)
        else:
            boxed, added = self._bounded_velocity(values, here, added)
            velocity, is_free, factor, _ = boxed
        second = here.expansion.second_derivative(velocity)
        bend = times(here.weighted, _flat(second))
        bend = bend if is_free is None else xp.where(is_free, bend, 0)
        step, is_refused = accelerated(velocity, -solved(factor, bend), added, self.flow.xp)
        if not self._residuals.may_have_plateaus:  # then a refusal only holds the batch up
            step = xp.where(is_refused[:, None], velocity, step)
            is_refused = xp.zeros_like(is_refused)
        slope = here.gradient + 0.5 * times(here.gram, velocity)
        predicted, moved = -(velocity * slope).sum(-1), self.moved(values, step)
        return Proposal(moved, here.cost, predicted, diagonal, is_refused)

    def quadratic(self, values: Array) -> Quadratic:
        here, given = self._linearized(values), self._given
        weights, slopes = self._residuals.weights_of(given, here.rows)
        forces = here.rows * weights[..., None]
        hessian = here.gram + here.expansion.remainder(forces)
        if self._residuals.loss:
            pulls = (here.jacobian * here.rows[:, None]).sum(-1)
            hessian = hessian + self._solving.products(2 * slopes[:, None] * pulls, pulls)
        active_bounds, diagonal = self._active_bounds(values, here), diagonal_of(here.gram)
        is_free = None if given.bounds is None else active_bounds == 0
        gram, hessian = (
            uncoupled(x, is_free, xp.where(diagonal > 0, diagonal, 1))
            for x in (here.gram, hessian)
        )
        gradient = xp.where(active_bounds == 0, here.gradient, 0)
        return Quadratic(here.cost, gradient, gram, hessian, active_bounds)

    def examined(
        self, point: Quadratic, max_diagonal: Array, limits: Thresholds
    ) -> Curvature:
        """Near a convex minimum Newton's step settles it, with no eigenvectors."""
        _, gradient, _, hessian, _ = point
        step = -solved(self._solving.inverse_factor(hessian), gradient)
        quick = curvature.of_convex(step, gradient, self.flow.xp)
        tools = self._eps, self.flow.xp, self._solving.eigh
        thorough = functools.partial(curvature.examined, point, max_diagonal, *tools)
        is_far = ~(quick.newton <= limits.negligible)
        return self.flow.cond(is_far, thorough, lambda: quick)
