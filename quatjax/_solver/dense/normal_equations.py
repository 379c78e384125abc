"""Damped normal equations for each problem, in which some unknowns are held."""

import math
from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import identity_matrix
from quatjax._solver.levenberg.control_flow import ControlFlow


def times(matrix: Array, x: Array) -> Array:
    product: Array = xp.solving().products(x[:, None], matrix)
    return product[:, 0]


def solved(factor: Array, rhs: Array) -> Array:
    """With the `inverse_factor` of a matrix."""
    return times(factor.mT, times(factor, rhs))


def diagonal_of(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    identity = identity_matrix(matrix.shape[1], matrix)
    return xp.where(identity[None] > 0, diagonal[..., None], matrix)


def uncoupled(matrix: Array, is_free: Array | None, diagonal: Array) -> Array:
    """With only an entry of `diagonal` in the row and the column of a held unknown."""
    if is_free is None:
        return matrix
    kept = xp.where(is_free[:, None] & is_free[..., None], matrix, 0)
    return with_diagonal(kept, xp.where(is_free, diagonal_of(matrix), diagonal))


class BoxedStep(NamedTuple):
    step: Array
    is_free: Array
    factor: Array
    """For the unknowns that are still free."""
    has_hit: Array


def step_in_box(
    matrix: Array,
    gradient: Array,
    is_free: Array,
    room: tuple[Array, Array],
    flow: ControlFlow,
) -> BoxedStep:
    """Head for the quadratic's minimum; at each bound, hold that unknown and head anew.

    So the quadratic falls all the way, which it need not along a clipped step.
    """
    # A step a little too long is clipped onto the bound, where rounding could fall short.
    down, up = (x * (1 + 8 * float(xp.finfo(gradient.dtype).eps)) for x in room)

    def advance(old: BoxedStep) -> BoxedStep:
        held = uncoupled(matrix, old.is_free, xp.ones_like(gradient))
        factor = xp.solving().inverse_factor(held)
        way = -solved(factor, xp.where(old.is_free, gradient + times(matrix, old.step), 0))
        bound, moves = xp.where(way < 0, down, up), old.is_free & (way != 0)
        shares = xp.where(moves, (bound - old.step) / xp.where(moves, way, 1), math.inf)
        share = xp.clip(-xp.amax(-shares, -1, keepdims=True), 0, 1)
        hits = shares <= share
        step = xp.where(hits, bound, old.step + share * way)
        return BoxedStep(step, old.is_free & ~hits, factor, hits.any(-1))

    first = BoxedStep(xp.zeros_like(gradient), is_free, matrix, flow.xp.asarray(True))
    return flow.while_loop(lambda x: x.has_hit, advance, first)
