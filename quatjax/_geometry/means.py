"""The element about which the samples' logarithms average to zero, on any group.

Samples and their weights run along axis 0, and the weights sum to 1.
"""

import math

from quatjax._api.per_element import per_element
from quatjax._api.weights import is_rotation, unit_samples, weighted_products
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.group import Group
from quatjax._geometry.registry import GROUPS
from quatjax._geometry.so3.algebra import body_part, body_tangent, conjugated
from quatjax._geometry.so3.differentials import log_step
from quatjax._geometry.so3.eigen import (
    TIE_AFTER_SUMS,
    from_upper_triangle,
    top_eigenvector,
    upper_triangle,
)
from quatjax._geometry.so3.exponential import logarithm
from quatjax._geometry.so3.geodesics import relative, stepped
from quatjax._geometry.so3.matrices import flattened, unflattened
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


@per_element
def _moment_terms(u: Vector, w: Array) -> Vector:
    return upper_triangle(weighted_products(u, u, w))


@per_element
def _principal_rotation(moment: Vector) -> Vector:
    return top_eigenvector(from_upper_triangle(moment), TIE_AFTER_SUMS)


def eigenvector_mean(u: Vector, w: Array) -> Vector:
    return _principal_rotation(_moment_terms(u, w).summed(0))


@per_element
def _pulls(u: Vector, w: Array, centre: Vector) -> Vector:
    return logarithm(relative(centre, u)) * w


@per_element
def _pulled(centre: Vector, step: Vector) -> tuple[Vector, Array]:
    """The new centre, and how far it has moved."""
    return unit(stepped(centre, step)), largest(step)


@per_element
def _canonical(q: Vector) -> Vector:
    return unit(q, canonical=True)


@Need.ACCURACY
def karcher_mean(u: Vector, w: Array) -> Vector:
    def unsettled(state: tuple[Vector, Array, int]) -> Array:
        _, moved, count = state
        return (moved > 2 * epsilon(w)).any() & (count < _MOST_STEPS)

    def improve(state: tuple[Vector, Array, int]) -> tuple[Vector, Array, int]:
        centre, _, count = state
        return *_pulled(centre, _pulls(u, w, centre.with_axis(0)).summed(0)), count + 1

    start = eigenvector_mean(u, w)
    centre, _, _ = xp.while_loop(unsettled, improve, (start, xp.ones_like(start.w), 0))
    return _canonical(centre)


@per_element
def _changes_of_pulls(
    u: Vector, w: Array, centre: Vector, du: Vector, dw: Array
) -> tuple[Vector, Vector]:
    """How a pull falls with a step of the centre, as a matrix, and how it changes alone."""
    turn = unit(relative(centre, u), canonical=True)
    change = logarithm(turn) * dw + log_step(conjugated(turn), body_part(u, du)) * w
    return flattened(tuple(log_step(turn, e) * w for e in basis(turn.v))), change


@per_element
def _change_of_centre(centre: Vector, curvature: Vector, change: Vector) -> Vector:
    # The skew parts of the Jacobians sum to zero at the mean, so this is symmetric.
    step = least_step(unflattened(curvature), change, 32 * epsilon(centre.w))
    return body_tangent(centre, step)


@karcher_mean.defjvp
def _karcher_mean_jvp(
    primals: tuple[Vector, Array], tangents: tuple[Vector, Array]
) -> tuple[Vector, Vector]:
    # The optimality condition Σ w log(μ̄ u) = 0, differentiated.
    centre = karcher_mean(*primals)
    curvature, change = _changes_of_pulls(*primals, centre.with_axis(0), *tangents)
    return centre, _change_of_centre(centre, curvature.summed(0), change.summed(0))


@per_element
def _turns_and_plain_terms(x: Vector, w: Array, *, group: str) -> tuple[Vector, Vector]:
    """The rotation as a quaternion, and the weighted translation and log scales."""
    (turn, rest), size = x.cut(GROUPS[group].rotation_size), GROUPS[group].translation_size
    if len(turn) == 2:  # as a turn about the z axis
        cos, sin = unit_root(turn)
        turn = Vector((cos, 0 * cos, 0 * cos, sin))
    shift = map(xp.stop_gradient, rest.parts[:size])
    terms = Vector((*shift, *map(xp.log, rest.parts[size:]))) * w
    return turn, terms


def _first_mean(group: Group, turn: Vector, plain: Vector) -> tuple[Vector, Vector]:
    """The mean without a translation, and the translations' plain mean as a constant."""
    if group.rotation_size == 2:
        root = Vector((turn[0], turn[3]))
        turn = complex_product(root, root)
    origin = stop_gradient(Vector(plain.parts[: group.translation_size]))
    scales = map(xp.exp, plain.parts[group.translation_size :])
    return Vector((*turn, *(origin * 0), *scales)), origin


@per_element
def _offset_terms(
    x: Vector, w: Array, turn: Vector, plain: Vector, *, group: str
) -> Vector:
    """The weighted translation part of a sample's logarithm, and its matrix, row by row.

    That part is linear in the translation, so one call gives both: on the sample, and on
    it with each unit vector in place of its translation.
    """
    kind = GROUPS[group]
    (turns, rest), size = x.cut(kind.rotation_size), kind.translation_size
    centre, origin = _first_mean(kind, turn, plain)
    # About their plain mean, so that far translations lose no digits.
    shifts, scales = Vector(rest.parts[:size]) - origin, rest.parts[size:]
    trials = zip(shifts, *basis(shifts), strict=True)
    stacked = [*(part[None] for part in turns), *(xp.stack(parts, 0) for parts in trials)]
    elements = Vector([*stacked, *(part[None] for part in scales)])
    steps = kind.step_between(centre.with_axis(0), elements).cut(size)[0] * w[None]
    return Vector(entry for part in steps for entry in xp.unstack(part))


@per_element
def _shifted_mean(turn: Vector, plain: Vector, sums: Vector, *, group: str) -> Vector:
    """The first mean, with the translation that makes the logarithms average to zero."""
    kind = GROUPS[group]
    (centre, origin), size = _first_mean(kind, turn, plain), kind.translation_size
    pull, *columns = (Vector(sums.parts[k :: size + 1]) for k in range(size + 1))
    if size == 2:  # the matrix is a complex number
        offset = conjugate_product(columns[0], pull) / dot(columns[0], columns[0])
    else:
        offset = times(inverted(transposed(columns)), pull)
    start = kind.rotation_size
    parts = *centre.parts[:start], *(origin + offset), *centre.parts[start + size :]
    return Vector(parts) * xp.nan_unless(largest(offset) < math.inf, offset[0])


def group_mean(x: Vector, w: Array, group: str) -> Vector:
    """The rotation and the scale do not depend on the translations, and are found first."""
    if not GROUPS[group].translation_size:
        return karcher_mean(x, w)
    turns, terms = _turns_and_plain_terms(x, w, group=group)
    turn, plain = karcher_mean(turns, w), terms.summed(0)
    terms = _offset_terms(x, w, turn.with_axis(0), plain.with_axis(0), group=group)
    return _shifted_mean(turn, plain, terms.summed(0), group=group)


@per_element
def usable_samples(x: Vector, w: Array, *, group: str) -> tuple[Vector, Array]:
    """With unit rotations. The identity stands in for a bad sample of weight 0."""
    kind = GROUPS[group]
    if not kind.translation_size:
        return unit_samples(x, w)
    turn, rest = x.cut(kind.rotation_size)
    is_element = is_rotation(turn) & (abs(rest).sum() < math.inf)
    for scale in rest.parts[kind.translation_size :]:
        is_element = is_element & (scale > 0)
    is_absent, end = (w == 0) & ~is_element, kind.rotation_size + kind.translation_size
    identity = Vector(xp.full_like(w, float(k == 0 or k >= end)) for k in range(len(x)))
    return kind.with_turn(unit, select(is_absent, identity, x)), xp.where(is_absent, 0, w)
