"""The element about which the samples' logarithms average to zero, on any group.

Samples and their weights run along axis 0, and the weights sum to 1.
"""

import math

from quatjax._api.weights import is_rotation, second_moment, unit_samples, weighted_sum
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.group import Group
from quatjax._geometry.so3.algebra import body_part, body_tangent, conjugated
from quatjax._geometry.so3.differentials import log_step
from quatjax._geometry.so3.eigen import TIE_AFTER_SUMS, top_eigenvector
from quatjax._geometry.so3.exponential import logarithm
from quatjax._geometry.so3.geodesics import relative, stepped
from quatjax._geometry.so3.ties import least_step
from quatjax._numerics.complex_numbers import complex_product, conjugate_product, unit_root
from quatjax._numerics.components import (
    basis,
    dot,
    epsilon,
    select,
    stop_gradient,
    times,
    transposed,
)
from quatjax._numerics.lengths import largest, unit
from quatjax._numerics.linalg import inverted

_MOST_STEPS = 200  # each cuts the error by about half even for uniform samples


def eigenvector_mean(u: Vector, w: Array) -> Vector:
    return top_eigenvector(second_moment(u, u, w, 0), TIE_AFTER_SUMS)


def seen_from(centre: Vector, u: Vector) -> Vector:
    return relative(centre.map(lambda x: x[None]), u)


@Need.ACCURACY
def karcher_mean(u: Vector, w: Array) -> Vector:
    def unsettled(state: tuple[Vector, Array, int]) -> Array:
        _, moved, count = state
        return (moved > 2 * epsilon(w)).any() & (count < _MOST_STEPS)

    def improve(state: tuple[Vector, Array, int]) -> tuple[Vector, Array, int]:
        centre, _, count = state
        step = weighted_sum(logarithm(seen_from(centre, u)), w, 0)
        return unit(stepped(centre, step)), largest(step), count + 1

    start = eigenvector_mean(u, w)
    centre, _, _ = xp.while_loop(unsettled, improve, (start, xp.ones_like(start.w), 0))
    return unit(centre, canonical=True)


@karcher_mean.defjvp
def _karcher_mean_jvp(
    primals: tuple[Vector, Array], tangents: tuple[Vector, Array]
) -> tuple[Vector, Vector]:
    # The optimality condition Σ w log(μ̄ u) = 0, differentiated.
    (u, w), (du, dw) = primals, tangents
    centre = karcher_mean(u, w)
    turn = unit(seen_from(centre, u), canonical=True)
    pull = logarithm(turn) * dw + log_step(conjugated(turn), body_part(u, du)) * w
    # The skew parts of the Jacobians sum to zero at the mean, so this is symmetric.
    curvature = tuple(weighted_sum(log_step(turn, e), w, 0) for e in basis(turn.v))
    step = least_step(curvature, pull.map(lambda x: x.sum(0)), 32 * epsilon(w))
    return centre, body_tangent(centre, step)


def _planar_mean(z: Vector, w: Array) -> Vector:
    """As turns about the z axis."""
    cos, sin = unit_root(z)
    centre = karcher_mean(Vector((cos, 0 * cos, 0 * cos, sin)), w)
    root = Vector((centre[0], centre[3]))
    return complex_product(root, root)


def _mean_offset(group: Group, centre: Vector, x: Vector, w: Array) -> Vector:
    """The translation that `centre`, which has none, needs for the mean of `x`.

    A logarithm's translation part is linear in the translation, so one call gives its value
    and its matrix: on the samples, and on them with each unit vector in place of theirs.
    """
    (turns, rest), size = x.cut(group.rotation_size), group.translation_size
    shifts, scales = rest.parts[:size], rest.parts[size:]
    trials = zip(shifts, *basis(Vector(shifts)), strict=True)
    stacked = [*(part[None] for part in turns), *(xp.stack(parts, 0) for parts in trials)]
    elements = Vector([*stacked, *(part[None] for part in scales)])
    steps = group.step_between(centre.map(lambda part: part[None, None]), elements)
    sums = weighted_sum(steps.cut(size)[0], w[None], 1)
    pull, *columns = transposed([Vector.unstacked(part) for part in sums])
    if size == 2:  # the matrix is a complex number
        return conjugate_product(columns[0], pull) / dot(columns[0], columns[0])
    return times(inverted(transposed(columns)), pull)


def group_mean(group: Group, x: Vector, w: Array) -> Vector:
    """The rotation and the scale do not depend on the translations, and are found first."""
    if not group.translation_size:
        return karcher_mean(x, w)
    (turns, rest), size = x.cut(group.rotation_size), group.translation_size
    shifts, scales = Vector(rest.parts[:size]), rest.parts[size:]
    turn = (karcher_mean if group.rotation_size == 4 else _planar_mean)(turns, w)
    scale = [xp.exp((xp.log(s) * w).sum(0)) for s in scales]
    # About their plain mean, so that far translations lose no digits.
    origin = stop_gradient(weighted_sum(shifts, w, 0))
    near = Vector((*turns, *(shifts - origin.map(lambda part: part[None])), *scales))
    offset = _mean_offset(group, Vector((*turn, *(origin * 0), *scale)), near, w)
    found = Vector((*turn, *(origin + offset), *scale))
    return found * xp.nan_unless(largest(offset) < math.inf, w)


def usable_samples(group: Group, x: Vector, w: Array) -> tuple[Vector, Array]:
    """With unit rotations. The identity stands in for a bad sample of weight 0."""
    if not group.translation_size:
        return unit_samples(x, w)
    turn, rest = x.cut(group.rotation_size)
    is_element = is_rotation(turn) & (abs(rest).sum() < math.inf)
    for scale in rest.parts[group.translation_size :]:
        is_element = is_element & (scale > 0)
    is_absent, end = (w == 0) & ~is_element, group.rotation_size + group.translation_size
    identity = Vector(xp.full_like(w, float(k == 0 or k >= end)) for k in range(len(x)))
    return group.with_turn(unit, select(is_absent, identity, x)), xp.where(is_absent, 0, w)
