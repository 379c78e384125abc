"""A batch's residuals about some values, with their first and second derivatives."""

import math

from quatjax._backends import Array, xp
from quatjax._backends.solving import identity_matrix
from quatjax._solver.dense.batch_flow import BatchFlow
from quatjax._solver.dense.box import Room, just_inside
from quatjax._solver.dense.normal_equations import Gram, diagonal_of, resolution, times
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.unknowns import packed
from quatjax._solver.levenberg import damping, stopping
from quatjax._solver.rounding import are_rounding


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


class Linearization:
    """The cost, its gradient and JᵀWJ; and with bounds the room for a step."""

    def __init__(
        self, residuals: Residuals, given: Inputs, values: Array, flow: BatchFlow
    ) -> None:
        self._residuals, self._given, self.flow = residuals, given, flow
        self.unknowns, self._values = residuals.unknowns, just_inside(values, given.bounds)
        self._expansion = residuals.expanded(given, self._values)
        rows, self._jacobian = self._expansion.linearized()
        is_shifted = given.bounds is not None and (self._values != values).any(-1)
        self._rows: Array = flow.cond(
            is_shifted, lambda: residuals.rows(given, values), lambda: rows
        )
        self._weights, self._slopes = residuals.weights_of(given, self._rows)
        self._has_weights = bool(residuals.loss) or given.weights is not None

        self._is_measured = self._measured()
        if self._is_measured is not None:
            self._jacobian = xp.where(self._is_measured[..., None, None], self._jacobian, 0)
        cost, self.gram = (
            residuals.cost_of(given, self._rows),
            Gram.of(self._weighed(self._jacobian)),
        )
        self.diagonal, self.gradient = diagonal_of(self.gram.matrix), self._pull(self._rows)
        self.cost = xp.where(flow.xp.isfinite(self.gradient).all(-1), cost, math.nan)
        self.room, self.active_bounds = None, xp.zeros_like(self.gradient)
        if given.bounds is not None:
            self.room = Room.about(values, given.bounds, self.unknowns)
            self.active_bounds = self.room.active_bounds(
                self.cost, self.gradient, self.diagonal
            )

    def _measured(self) -> Array | None:
        """Which columns of J are more than rounding. None if all are taken to be."""
        if self._residuals.function is None or not any(x.has_peers for x in self.unknowns):
            return None
        columns, rows, found, start = _flat(self._jacobian), _flat(self._rows), [], 0
        for kind, x in zip(self.unknowns, self.unknowns.parts(self._values), strict=True):
            own = columns[:, start : (start := start + math.prod(kind.step_shape))]
            sizes = packed([x])
            if kind.group:  # its turns are peers, as for points on one axis of the body
                sizes = xp.ones_like(own[..., 0])
                own = own * xp.constant(kind.are_turns, own, 1)[None]
            found.append(~are_rounding(own, sizes, rows, self.flow.xp))
        return packed(found)

    def _weighed(self, x: Array) -> Array:
        """`(B, K, M, k)` rows times √W, with their numbers along one axis."""
        if self._has_weights:
            x = x * xp.sqrt(self._weights)[:, None, :, None]
        return _flat(x)

    def _pull(self, rows: Array) -> Array:
        """JᵀW times rows."""
        return times(self.gram.root, self._weighed(rows[:, None])[:, 0])

    def changes(self, step: Array) -> Array:
        """√W J step."""
        return times(self.gram.root.mT, step).reshape(self._rows.shape)

    def lost_step(self) -> Array | None:
        """By its own size, or by 1, for each plain number whose column is only rounding."""
        if self._is_measured is None or all(x.group for x in self.unknowns):
            return None
        steps = self.unknowns.as_steps(xp.maximum(abs(self._values), 1), 0)
        return xp.where(self._is_measured, 0, steps)

    def least_damping(self) -> Array:
        """With less, the gradient's rounding would shift the values along a gauge."""
        eps, reach = float(xp.finfo(self.cost.dtype).eps), self.unknowns.reach(self._values)
        diagonal = xp.where(self.active_bounds == 0, self.diagonal, 0)
        ratio = xp.sqrt(self.cost / stopping.rounding_cost(reach, diagonal, self.flow.xp))
        wanted = xp.where(ratio >= 0, 400 * eps**2 * ratio, 1)
        return xp.clip(wanted, resolution(eps), damping.least(eps))

    def bend(self, step: Array) -> Array:
        """JᵀW times the residuals' second derivative along a step."""
        return self._pull(self._expansion.second_derivative(step))

    def cost_at_stake(self, step: Array) -> Array:
        costs = self._residuals.row_costs(self._given, self._rows)
        energies = (self.changes(step) ** 2).sum(-1)
        return stopping.cost_at_stake([costs], [energies], self.flow.xp)

    def softening(self) -> Gram | None:
        """What a robust loss takes from the Hessian."""
        if not self._residuals.loss:
            return None
        pulls = (self._jacobian * self._rows[:, None]).sum(-1)
        return Gram.of(xp.sqrt(-2 * self._slopes)[:, None] * pulls)

    def forces_after(self, step: Array) -> Array:
        """W (r + J step)."""
        roots = xp.sqrt(self._weights)[..., None]
        return roots * (roots * self._rows + self.changes(step))

    def remainder(self, forces: Array) -> Array:
        """Σ fᵢ ∇²rᵢ, which JᵀWJ lacks of the Hessian. It is 0 for what a bound holds."""
        is_free = self.active_bounds == 0
        if self._is_measured is not None:
            is_free = is_free & self._is_measured

        def of_free(matrix: Array) -> Array:
            return xp.where(is_free[:, None] & is_free[..., None], matrix, 0)

        exact = of_free(self._expansion.remainder(forces))
        is_lost = self._residuals.function is not None and (
            ~self.flow.xp.isfinite(exact).all((1, 2))
        )
        return self.flow.cond(
            is_lost, lambda: of_free(self._remainder_by_differences(forces)), lambda: exact
        )

    def _remainder_by_differences(self, forces: Array) -> Array:
        """For where automatic differentiation multiplies 0 by infinity, as in 0ᵇ."""
        zero, unknowns = xp.zeros_like(self.gradient), self.unknowns
        scatter = xp.sqrt(2 * self.cost[:, None] / self.diagonal)
        sizes = unknowns.reach(self._values)
        sizes = xp.where(scatter < math.inf, xp.maximum(sizes, scatter), sizes)
        sizes = float(xp.finfo(zero.dtype).eps) ** (1 / 3) * xp.where(sizes > 0, sizes, 1)

        def pull(step: Array) -> Array:
            values = unknowns.moved(self._values, step)
            jacobian = self._residuals.expanded(self._given, values).linearized()[1]
            return times(_flat(jacobian), _flat(forces))

        count = zero.shape[1]
        steps = identity_matrix(count, zero)[:, None] * sizes[None]
        pulls = self.flow.map(pull, xp.concatenate([steps, -steps]))
        slopes: Array = xp.moveaxis(pulls[:count] - pulls[count:], 0, 1) / (
            2 * sizes[..., None]
        )
        return 0.5 * (slopes + slopes.mT)
