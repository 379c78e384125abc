"""The `Model` of a batch of dense problems, for the loop in `levenberg`."""

import dataclasses
from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import Separable
from quatjax._solver.dense.batch_flow import BatchFlow
from quatjax._solver.dense.box import BoxedStep, clipped, step_in_box
from quatjax._solver.dense.linearization import Linearization
from quatjax._solver.dense.newton import Hessian, Newton
from quatjax._solver.dense.normal_equations import (
    damped_factor,
    diagonal_of,
    resolution,
    solved,
    uncoupled,
)
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import Unknowns
from quatjax._solver.levenberg import curvature, stopping
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.curvature import Curvature
from quatjax._solver.levenberg.second_order import Ending
from quatjax._solver.levenberg.state import Proposal, Quadratic, Run
from quatjax._solver.levenberg.step import accelerated
from quatjax._solver.levenberg.stopping import Thresholds


class _Start(NamedTuple):
    unknowns: Unknowns
    values: Array
    is_small: bool = True

    def rounding_cost(self, values: Array, diagonal: Array, xp: Namespace) -> Array:
        return stopping.rounding_cost(self.unknowns.reach(values), diagonal, xp)


class DenseModel:
    def __init__(self, residuals: Residuals, given: Inputs, start: Array) -> None:
        if isinstance(residuals.function, Separable):
            rest, shared, data = residuals.function.separated(given.shared, given.data)
            residuals = dataclasses.replace(residuals, function=rest)
            given = given._replace(shared=shared, data=data)
        self._residuals, self._given = residuals, given
        self._eps = float(xp.finfo(start.dtype).eps)
        self.flow = BatchFlow(start[:, 0])
        self.problem, self.dtype = _Start(residuals.unknowns, start), start.dtype
        self.resolution = resolution(self._eps)

    def cost(self, values: Array) -> Array:
        return self._residuals.cost(self._given, values)

    def moved(self, values: Array, step: Array) -> Array:
        moved, bounds = self._residuals.unknowns.moved(values, step), self._given.bounds
        return moved if bounds is None else clipped(moved, bounds)

    def _linearized(self, values: Array) -> Linearization:
        return Linearization(self._residuals, self._given, values, self.flow)

    def _velocity(self, here: Linearization, added: Array) -> tuple[Array, Array, Array]:
        """The damped step, the factor that gave it, and what was added to the diagonal.

        An unknown slows down as it nears a bound (Coleman and Li 1996). One that runs into
        its bound early tends to stay there, at a worse minimum.
        """

        def solve(rhs: Array, is_free: Array | None) -> tuple[Array, Array]:
            factor = damped_factor(here.gram, added, is_free, self.flow)
            return solved(factor, rhs), factor

        if here.room is None:
            return *solve(-here.gradient, None), added
        gap, sides = here.room.ahead(here.gradient), here.active_bounds
        added = added + xp.where((sides == 0) & (gap > 0), abs(here.gradient) / gap, 0)
        velocity, _, factor, _ = step_in_box(
            lambda x: here.gram.times(x) + added * x,
            solve,
            here.gradient,
            here.room,
            BoxedStep(0 * sides, sides, here.gram.matrix, self.flow.xp.asarray(True)),
            self.flow,
        )
        return velocity, factor, added

    def proposal(
        self, run: Run, is_careful: Array | bool, tolerance: Array | float
    ) -> Proposal:
        values, here = run.values, self._linearized(run.values)
        diagonal = xp.where(here.active_bounds == 0, here.diagonal, 0)
        share = xp.maximum(run.damping, here.least_damping())
        velocity, factor, added = self._velocity(
            here, share[:, None] * xp.maximum(diagonal, run.max_diagonal)
        )
        acceleration = -solved(factor, here.bend(velocity))
        step, is_refused = accelerated(velocity, acceleration, added, self.flow.xp)
        if not self._residuals.may_have_plateaus:  # then a refusal only holds the batch up
            step = xp.where(is_refused[:, None], velocity, step)
            is_refused = xp.zeros_like(is_refused)
        effect = (here.changes(velocity) ** 2).sum((1, 2))
        predicted = -(velocity * here.gradient).sum(-1) - 0.5 * effect
        return Proposal(
            self.moved(values, step), here.cost, predicted, diagonal, is_refused
        )

    def _is_on_a_plateau(self, values: Array, here: Linearization) -> Array:
        """Whether an unknown that seemed to have no effect has one further off."""
        if (step := here.lost_step()) is None:
            return here.cost < 0

        def probed() -> Array:
            costs = self.flow.map(
                lambda x: self.cost(self.moved(values, x)), xp.stack([step, -step], 0)
            )
            rounding = self.problem.rounding_cost(values, here.diagonal, self.flow.xp)
            return ~(
                abs(costs - here.cost[None])
                <= 1e-3 * here.cost[None] + 100 * rounding[None]
            ).all(0)

        return self.flow.cond((step > 0).any(-1), probed, lambda: here.cost < 0)

    def quadratic(self, values: Array) -> Quadratic:
        here = self._linearized(values)
        hessian, is_free = Hessian(here), here.active_bounds == 0
        return Quadratic(
            here.cost,
            xp.where(is_free, here.gradient, 0),
            uncoupled(here.gram.matrix, is_free, 0),
            uncoupled(hessian.matrix, is_free, hessian.scales),
            here.cost_at_stake,
            hessian.newton(self._is_on_a_plateau(values, here)),
        )

    def examined(
        self,
        point: Quadratic,
        max_diagonal: Array,
        limits: Thresholds,
    ) -> Curvature:
        """Near a convex minimum Newton's step settles it, with no other steps to try."""
        newton: Newton = point.newton
        inverse, step, library = newton.inverse, newton.step, self.flow.xp

        def thorough() -> Curvature:
            tools = self._eps, library, xp.solving().eigh
            found = curvature.examined(point, max_diagonal, *tools)
            # Its eigenvalues have half the digits of ours, and know no bounds.
            return found._replace(
                gauss_newton=xp.maximum(found.gauss_newton, inverse.gauss_newton),
                newton=newton.reduction,
                is_on_a_plateau=found.is_on_a_plateau | newton.is_on_a_plateau,
                steps=xp.concatenate([step[:, None], found.steps[:, 1:]], 1),
            )

        own, bends = diagonal_of(point.gram), diagonal_of(point.hessian)
        is_near = (newton.reduction <= limits.negligible) & inverse.is_regular
        is_near = is_near & ~curvature.is_on_a_cusp(point.gradient, own, bends).any(-1)
        is_zero = point.cost <= limits.noise
        quick = curvature.of_convex(step, newton.reduction, library)
        found = self.flow.cond(~is_near & ~is_zero, thorough, lambda: quick)
        return found._replace(is_soft=~inverse.is_plain)

    def has_derivatives(self, ending: Ending) -> Array:
        """Whether those of a minimum can be trusted.

        Not where an exact fit ends on a kink or a flat spot, as that of a length does.
        """
        newton: Newton = ending.newton
        rounding = self.problem.rounding_cost(
            ending.run.values, newton.diagonal, self.flow.xp
        )
        is_bent = abs(newton.bends).sum(-1) > 0.03 * newton.diagonal.sum(-1)
        is_lost = stopping.vanished(
            newton.diagonal, ending.run.max_diagonal, self._eps
        ).all(-1)
        is_singular = (ending.cost <= 100 * rounding) & (is_bent | is_lost)
        return newton.inverse.is_accurate & ~is_singular
