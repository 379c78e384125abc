"""The `Model` of a batch of dense problems, for the loop in `_methods/descent`."""

import functools
import math
from typing import Any, NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.expansion import Expansion
from quatjax._fitting.flow import BatchFlow
from quatjax._fitting.linear import (
    BoxedStep,
    diagonal_of,
    solved,
    step_in_box,
    times,
    uncoupled,
    with_diagonal,
)
from quatjax._fitting.residuals import Given, Residuals
from quatjax._fitting.unknowns import Unknowns
from quatjax._methods.descent import curvature, stopping
from quatjax._methods.descent.curvature import Curvature
from quatjax._methods.descent.model import Proposal
from quatjax._methods.descent.step import accelerated
from quatjax._methods.descent.stopping import Thresholds


class _Start(NamedTuple):
    unknowns: Unknowns
    values: Array
    is_small: bool = True

    def rounding_cost(self, values: Array, diagonal: Array, xp: Any) -> Any:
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


class Quadratic(NamedTuple):
    """The cost about a point. An unknown that a bound holds has no slope or coupling."""

    cost: Array
    gradient: Array
    gram: Array
    hessian: Array
    sides: Array
    """−1 where the lower bound holds an unknown, 1 where the upper does, and else 0."""


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


def _damped(gram: Array, added: Array) -> Array:
    """An unknown that nothing has measured yet gets a 1, and so no step."""
    return with_diagonal(gram, xp.where(added > 0, diagonal_of(gram) + added, 1))


class Dense:
    def __init__(self, residuals: Residuals, given: Given, start: Array) -> None:
        self._residuals, self._given, self._solving = residuals, given, xp.solving()
        self._eps = float(xp.finfo(start.dtype).eps)
        self.flow, self.dtype = BatchFlow(start[:, 0]), start.dtype
        self.problem = _Start(residuals.unknowns, start)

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

    def _sides(self, values: Array, here: _Linearization) -> Array:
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
        room, is_free = self._room(values), self._sides(values, here) == 0
        gap = xp.where(here.gradient > 0, -room[0], room[1])
        added = added + xp.where(is_free & (gap > 0), abs(here.gradient) / gap, 0)
        matrix = _damped(here.gram, added)
        return step_in_box(matrix, here.gradient, is_free, room, self.flow), added

    def proposal(
        self, values: Array, damping: Any, largest: Any, is_careful: Any, tolerance: Any
    ) -> Proposal:
        here = self._linearized(values)
        diagonal = diagonal_of(here.gram)
        added = damping[:, None] * xp.maximum(diagonal, largest)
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

    def dense(self, values: Array) -> Quadratic:
        here, given = self._linearized(values), self._given
        weights, slopes = self._residuals.weights_of(given, here.rows)
        forces = here.rows * weights[..., None]
        hessian = here.gram + here.expansion.remainder(forces)
        if self._residuals.loss:
            pulls = (here.jacobian * here.rows[:, None]).sum(-1)
            hessian = hessian + self._solving.products(2 * slopes[:, None] * pulls, pulls)
        sides, diagonal = self._sides(values, here), diagonal_of(here.gram)
        is_free = None if given.bounds is None else sides == 0
        gram, hessian = (
            uncoupled(x, is_free, xp.where(diagonal > 0, diagonal, 1))
            for x in (here.gram, hessian)
        )
        gradient = xp.where(sides == 0, here.gradient, 0)
        return Quadratic(here.cost, gradient, gram, hessian, sides)

    def examined(self, point: tuple[Any, ...], limits: Thresholds) -> Curvature:
        """Near a convex minimum Newton's step settles it, with no eigenvectors."""
        _, gradient, _, hessian, _ = point
        step = -solved(self._solving.inverse_factor(hessian), gradient)
        quick = curvature.of_convex(step, gradient, self.flow.xp)
        tools = {"eps": self._eps, "xp": self.flow.xp, "eigh": self._solving.eigh}
        thorough = functools.partial(curvature.examined, *point, **tools)
        is_far = ~(quick.newton <= limits.enough)
        found: Curvature = self.flow.cond(is_far, thorough, lambda: quick)
        return found
