"""Newton's step with the true Hessian, whose inverse gives a minimum its derivatives.

The Hessian may be singular, where the minimum is not one point, or nearly so. Its inverse
then leaves out each direction whose curvature is lost in rounding. Of all the steps that
keep the minimum, that gives the least, with each unknown weighed by its effect on the cost.
"""

import math
from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._solver.dense.box import BoxedStep, step_in_box
from quatjax._solver.dense.linearization import Linearization
from quatjax._solver.dense.normal_equations import (
    SHIFT,
    composed,
    damped_factor,
    diagonal_of,
    solved,
    times,
    uncoupled,
    with_diagonal,
    without_held,
)
from quatjax._solver.rounding import ROUNDING

_CLEAR = 8  # times that rounding, a curvature is good to a percent
_PLAIN = 1e3  # epsilons of the diagonal: with more curvature, Cholesky's method will do
_SLIGHT = 1e-3  # of the diagonal: the most that balancing may change the remainder
_MOST_BEND = 1e-2  # a point that is further from the minimum gives it no derivative anyway


class Inverse(NamedTuple):
    factor: Array
    """W, with Wᵀ W the inverse."""
    is_plain: Array
    """Whether the Hessian is positive definite, and far from singular."""
    is_regular: Array
    is_accurate: Array
    """Whether each direction's curvature is either lost in rounding or well clear of it."""
    gauss_newton: Array
    """About the reduction that JᵀWJ predicts, where the Hessian is not plain."""
    unbent: Array
    """The part of it along directions that do not curve at all, as in Huber's loss."""


class Newton(NamedTuple):
    step: Array
    reduction: Array
    active_bounds: Array
    """After the step."""
    inverse: Inverse
    diagonal: Array
    """Of JᵀWJ."""
    bends: Array
    """The diagonal of the remainder."""
    is_on_a_plateau: Array

    @classmethod
    def placeholder(cls, zeros: Array) -> "Newton":
        """Of the right shapes, for a loop to start with."""
        square, zero = zeros[:, None] * zeros[..., None], zeros[:, 0]
        no = zero > 0
        inverse = Inverse(square, no, no, no, zero, zero)
        return cls(zeros, zero, zeros, inverse, zeros, zeros, no)


def _scales(here: Linearization, remainder: Array) -> Array:
    """Each unknown's effect on the cost."""
    bends, eps = abs(diagonal_of(remainder)), float(xp.finfo(remainder.dtype).eps)
    # On its own scale, a bend that is only the rounding of the others would look real.
    is_rounding = bends < ROUNDING * eps * xp.amax(abs(remainder), (1, 2))[:, None]
    scales = xp.maximum(here.diagonal, xp.where(is_rounding, 0, bends))
    scales = here.unknowns.with_turns_alike(scales)
    return xp.where(scales > 0, scales, 1)


def _least_curvature(factor: Array, scales: Array) -> Array:
    """About the least eigenvalue of the factor's matrix, once the `scales` are 1."""
    return 1 / xp.amax((factor * factor).sum(1) * scales, -1)


def _largest(matrix: Array, scales: Array) -> Array:
    """Of its entries, once the `scales` are 1."""
    gains = xp.rsqrt(scales)
    return xp.amax(abs(matrix) * gains[:, None] * gains[..., None], (1, 2))


def _balanced_remainder(here: Linearization) -> Array:
    """Where JᵀWJ is soft, with the forces that a Gauss-Newton step would leave.

    Rounded values leave a net force. On a long lever, as for points far from the origin,
    that bends a soft direction more than its own curvature does.
    """
    eps, is_free = float(xp.finfo(here.cost.dtype).eps), here.active_bounds == 0
    factor = damped_factor(
        here.gram, here.least_damping()[:, None] * here.diagonal, is_free, here.flow
    )
    is_soft = _least_curvature(factor, here.diagonal) < _PLAIN * eps
    step = -solved(factor, xp.where(is_free, here.gradient, 0))

    def next_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        plain, count = state
        found = here.remainder(here.forces_after(xp.where(count[:, None] == 0, 0, step)))
        # A larger change is no rounding: the remainder itself makes this a minimum.
        is_slight = _largest(found - plain, _scales(here, plain)) < _SLIGHT
        return here.flow.select((count == 0) | is_slight, found, plain), count + 1

    # The loop keeps one copy of the residual's derivatives in a compiled program.
    return here.flow.while_loop(
        lambda state: (state[1] == 0) | (state[1] == 1) & is_soft,
        next_one,
        (xp.zeros_like(factor), xp.zeros_like(here.cost)),
    )[0]


class Hessian:
    """JᵀWJ, less a loss's softening, plus a remainder. The three are kept apart."""

    def __init__(self, here: Linearization) -> None:
        self._here, self._softening = here, here.softening()
        remainder = _balanced_remainder(here)
        self._eps = float(xp.finfo(remainder.dtype).eps)
        # It may not exist at a kink. Steps then do without it, and derivatives are NaN.
        self._exists = here.flow.xp.isfinite(remainder).all((1, 2))
        self._remainder = xp.where(self._exists[:, None, None], remainder, 0)
        self.matrix = here.gram.matrix + self._remainder
        if self._softening:
            self.matrix = self.matrix - self._softening.matrix
        self.scales = _scales(here, self._remainder)
        # Short of the minimum, a flat valley is bent by about this share of the remainder.
        slopes = xp.where(here.active_bounds == 0, here.gradient**2 / self.scales, 0)
        bend = 10 * xp.sqrt(xp.amax(slopes, -1) / (2 * here.cost))
        self._bend = xp.where(bend < _MOST_BEND, bend, _MOST_BEND) + ROUNDING * self._eps

    def times(self, step: Array) -> Array:
        product = self._here.gram.times(step) + times(self._remainder, step)
        return product - self._softening.times(step) if self._softening else product

    def _in_basis(self, steps: Array) -> Array:
        remainder = xp.solving().products(composed(steps, self._remainder), steps)
        matrix: Array = self._here.gram.in_basis(steps) + remainder
        return matrix - self._softening.in_basis(steps) if self._softening else matrix

    def _axes(self, is_free: Array | None) -> tuple[Array, Array]:
        """Curvatures, and the steps that have them. A held unknown gets an empty one."""
        solving, here = xp.solving(), self._here
        shift = SHIFT * self._eps + _largest(self._remainder, self.scales)
        metric = with_diagonal(
            here.gram.matrix, here.diagonal + shift[:, None] * self.scales
        )
        basis = without_held(solving.inverse_factor(uncoupled(metric, is_free, 1)), is_free)
        matrix = self._in_basis(basis)
        # The held get a curvature that no other has, or their axes could mix.
        matrix = uncoupled(matrix, is_free, 2 + abs(matrix).sum((1, 2))[:, None])
        matrix = here.flow.where_needed(xp.where(abs(matrix) < math.inf, matrix, 0))
        values, vectors = solving.eigh(matrix)
        axes = composed(xp.astype(vectors, basis.dtype).mT, basis)
        return xp.astype(values, basis.dtype), axes

    def _least(self, steps: Array, axes: Array, is_flat: Array) -> Array:
        """The steps, less their parts along the flat axes."""
        products, flat = xp.solving().products, xp.where(is_flat[..., None], axes, 0)
        overlaps = uncoupled(products(flat * self.scales[:, None], flat), is_flat, 1)
        units = composed(xp.solving().inverse_factor(overlaps), flat)
        return steps - composed(products(steps * self.scales[:, None], units), units)

    def _inverse_by_axes(self, is_free: Array | None) -> Inverse:
        (values, axes), here = self._axes(is_free), self._here
        rounding = ROUNDING * self._eps
        length = (axes * axes * self.scales[:, None]).sum(-1)  # squared, as is the effect
        effect = (composed(axes, here.gram.root) ** 2).sum(-1)
        spread = (composed(abs(axes), abs(self._remainder)) * abs(axes)).sum(-1)
        noise = rounding * (0.25 + xp.sqrt(length * effect) + rounding * length)
        noise = noise + self._bend[:, None] * spread
        # Where J sees nothing, the remainder may be all that is left of larger terms.
        noise = noise + xp.where(effect < 0.01 * abs(values), 4 * rounding * length, 0)

        is_flat, is_seen = abs(values) <= noise, effect > noise
        gains = xp.where(is_flat, 0, xp.rsqrt(xp.where(is_flat, 1, abs(values))))
        slopes = times(axes, xp.where(here.active_bounds == 0, here.gradient, 0))
        bends = xp.where(is_flat & ~is_seen, math.inf, xp.maximum(abs(values), effect))
        reductions = 0.5 * slopes * slopes / bends
        return Inverse(
            self._least(gains[..., None] * axes, axes, is_flat),
            is_plain=xp.zeros_like(self._exists),
            is_regular=(values > noise).all(-1),
            is_accurate=self._exists & (is_flat | (values > _CLEAR * noise)).all(-1),
            gauss_newton=reductions.sum(-1),
            unbent=xp.where(is_flat, reductions, 0).sum(-1),
        )

    def inverse(self, is_free: Array | None) -> Inverse:
        factor = xp.solving().inverse_factor(uncoupled(self.matrix, is_free, 1))
        factor = without_held(factor, is_free)
        least = _least_curvature(factor, self.scales)
        bent = _CLEAR * self._bend * _largest(self._remainder, self.scales)
        is_plain, zero = least > _PLAIN * self._eps + bent, xp.zeros_like(least)
        plain = Inverse(factor, is_plain, is_plain, self._exists, zero, zero)
        return self._here.flow.cond(
            ~is_plain, lambda: self._inverse_by_axes(is_free), lambda: plain
        )

    def newton(self, is_on_a_plateau: Array) -> Newton:
        """With bounds it also settles which of them hold."""
        here, sides = self._here, self._here.active_bounds

        def solve(rhs: Array, is_free: Array | None) -> tuple[Array, Inverse]:
            inverse = self.inverse(is_free)
            return solved(inverse.factor, rhs), inverse

        if here.room is None:
            step, inverse = solve(-here.gradient, None)
            reduction = -0.5 * (step * here.gradient).sum(-1)
        else:
            onto = xp.where(sides < 0, here.room.down, xp.where(sides > 0, here.room.up, 0))
            nothing = Newton.placeholder(xp.zeros_like(sides)).inverse
            first = BoxedStep(onto, sides, nothing, here.flow.xp.asarray(True))
            step, sides, inverse, _ = step_in_box(
                self.times, solve, here.gradient, here.room, first, here.flow
            )
            reduction = abs((step * (here.gradient + 0.5 * self.times(step))).sum(-1))
        diagonals = here.diagonal, diagonal_of(self._remainder)
        return Newton(
            step, reduction + inverse.unbent, sides, inverse, *diagonals, is_on_a_plateau
        )
