"""Bounds on plain numbers: which of them hold, and steps that stay within them."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from quatjax._backends import Array, xp
from quatjax._solver.dense.unknowns import Unknowns
from quatjax._solver.levenberg.control_flow import ControlFlow

Inverse = TypeVar("Inverse")


def clipped(values: Array, bounds: tuple[Array, Array]) -> Array:
    return xp.minimum(xp.maximum(values, bounds[0]), bounds[1])


def just_inside(values: Array, bounds: tuple[Array, Array] | None) -> Array:
    """Where derivatives are taken, for on a bound the slope may be infinite, as √a's is."""
    if bounds is None:
        return values
    at, lower, upper = (xp.stop_gradient(x) for x in (values, *bounds))
    eps = float(xp.finfo(values.dtype).eps)
    margin = xp.maximum(eps * abs(at), eps**2.5)  # at which a root's curvature is in range
    inward = xp.where(at <= lower, margin, 0) - xp.where(at >= upper, margin, 0)
    return values + xp.where(upper - lower > 2 * margin, inward, 0)


class Room(NamedTuple):
    """The least and the greatest step."""

    down: Array
    up: Array

    @classmethod
    def about(cls, values: Array, bounds: tuple[Array, Array], kinds: Unknowns) -> "Room":
        lower, upper = bounds
        return cls(
            kinds.as_steps(lower - values, -math.inf),
            kinds.as_steps(upper - values, math.inf),
        )

    def ahead(self, gradient: Array) -> Array:
        """How far each unknown can go downhill."""
        return xp.where(gradient > 0, -self.down, self.up)

    def active_bounds(self, cost: Array, gradient: Array, diagonal: Array) -> Array:
        """−1 where the lower bound holds an unknown, 1 where the upper does, and else 0.

        A bound holds an unknown that is pushed against it, from too near to matter.
        """
        gap, eps = self.ahead(gradient), float(xp.finfo(cost.dtype).eps)
        is_near = gap * gap * diagonal + gap * abs(gradient) <= eps * cost[:, None]
        is_held = is_near & ((gradient != 0) | (self.down == self.up))
        return xp.where(is_held, xp.where(gradient > 0, -1, xp.ones_like(gradient)), 0)


class BoxedStep(NamedTuple, Generic[Inverse]):
    step: Array
    active_bounds: Array
    inverse: Inverse
    """For the unknowns that are still free."""
    has_hit: Array


def step_in_box(
    product: Callable[[Array], Array],
    solve: Callable[[Array, Array], tuple[Array, Inverse]],
    gradient: Array,
    room: Room,
    first: BoxedStep[Inverse],
    flow: ControlFlow,
) -> BoxedStep[Inverse]:
    """Head for a quadratic's minimum; at each bound, hold that unknown and head anew.

    So the quadratic falls all the way, which it need not along a clipped step. `product` is
    with its matrix, and `solve(rhs, is_free)` inverts that for the free unknowns.
    """
    # A step a little too long is clipped onto the bound, where rounding could fall short.
    down, up = (x * (1 + 8 * float(xp.finfo(gradient.dtype).eps)) for x in room)

    def advance(old: BoxedStep[Inverse]) -> BoxedStep[Inverse]:
        is_free = old.active_bounds == 0
        way, inverse = solve(xp.where(is_free, -gradient - product(old.step), 0), is_free)
        bound, moves = xp.where(way < 0, down, up), is_free & (way != 0)
        shares = xp.where(moves, (bound - old.step) / xp.where(moves, way, 1), math.inf)
        share = xp.clip(-xp.amax(-shares, -1, keepdims=True), 0, 1)
        hits, sides = shares <= share, xp.where(way < 0, -1, xp.ones_like(way))
        step = xp.where(hits, bound, old.step + share * way)
        return BoxedStep(
            step, xp.where(hits, sides, old.active_bounds), inverse, hits.any(-1)
        )

    return flow.while_loop(lambda x: x.has_hit, advance, first)
