"""Curves in the cumulative form of Kim, Kim and Shin (1995): q₀ Π exp(B̃ⱼ(t) zⱼ).

Each time of each curve is masked on its own, and so is each control and each step.
"""

import math
import numbers

from quatjax._api.arguments import FREE_SCALAR, ArrayLike, require_length
from quatjax._api.layout import join, split
from quatjax._api.masking import masked, masks_itself
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.group import Group
from quatjax._geometry.registry import GROUPS, GroupName, on_any_group
from quatjax._geometry.so3 import SO3
from quatjax._geometry.so3.geodesics import unwrapped
from quatjax._numerics.lengths import unit
from quatjax._numerics.polynomials import horner


def take(sequence: Vector, index: Array) -> Vector:
    return sequence.map(lambda x: xp.take(x, index))


def over_batch(x: Array, sequence: Vector) -> Array:
    """`x` with an axis of size 1 behind it for each batch axis of `sequence`."""
    return x.reshape((*x.shape, *(1,) * (sequence[0].ndim - 1)))


def _with_unit_turn(x: Vector, group: Group) -> Vector:
    return masked(lambda x: group.with_turn(unit, x), x)


def points_and_steps(sequence: ArrayLike, group: Group = SO3) -> tuple[Vector, Vector]:
    """The points, unit and without sign jumps, and the step from each to the next."""
    points = split(sequence)
    before, after = points.map(lambda x: x[:-1]), points.map(lambda x: x[1:])
    steps = masked(group.step_between, before, after)
    if group.rotation_size == 4:  # it has two signs
        points = group.with_turn(unwrapped, points)
    return _with_unit_turn(points, group), steps


def first_at_each_time(points: Vector, t: Array) -> Vector:
    """The first point, or NaN for a time that is not finite."""
    first = points.map(lambda x: xp.broadcast_to(x[0], (*t.shape, *x.shape[1:])))
    found: Vector = masked(lambda x, t: x * (1 + 0 * t), first, over_batch(t, points))
    return found


def _cumulative_basis(degree: int, j: int) -> list[float]:
    """B̃ⱼ = Σ_{i ≥ j} Bᵢ on one segment of a uniform B-spline, as a polynomial."""
    return [
        sum(
            (-1) ** k * math.comb(degree, k) * (degree - j - k) ** (degree - power)
            for k in range(degree - j + 1)
        )
        * math.comb(degree, power)
        / math.factorial(degree)
        for power in range(degree + 1)
    ]


@on_any_group("spline.bspline", "controls", "sequence", t=FREE_SCALAR)
@masks_itself
def bspline(
    controls: ArrayLike, t: ArrayLike, *, degree: int = 3, group: GroupName = "so3"
) -> Array:
    """The uniform, unclamped B-spline of N controls: N − degree segments over [0, 1].

    It has `degree − 1` continuous derivatives and passes near its controls, not through
    them. Outside [0, 1] the end segments go on. The controls are elements of `group`.

    Examples:
        >>> controls = qj.from_rotvec([[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 0, 3]])
        >>> print(qj.to_rotvec(qj.spline.bspline(controls, 0.5)))
        [0.  0.  1.5]
    """
    if not isinstance(degree, numbers.Integral) or degree < 1:
        raise ValueError(
            f"spline.bspline: `degree` must be an integer from 1 up, got {degree!r}"
        )
    count = xp.asarray(controls).shape[0]
    require_length("spline.bspline", "controls", count, degree + 1)
    points, steps = points_and_steps(controls, GROUPS[group])
    position = xp.asarray(t) * (count - degree)
    segment = xp.clip(xp.astype(xp.floor(position), xp.int32), 0, count - degree - 1)
    fraction = over_batch(position - xp.astype(segment, position.dtype), points)

    def curve(q: Vector, fraction: Array, *steps: Vector) -> Array:
        for j, step in enumerate(steps, 1):
            weight = horner(_cumulative_basis(int(degree), j), fraction)
            q = GROUPS[group].stepped(q, step * weight)
        return join(q)

    near = (take(steps, segment + j) for j in range(degree))
    return masked(curve, take(points, segment), fraction, *near)


def _cumulative_bernstein(degree: int, t: Array) -> Array:
    """B̃ⱼ from j = 1 up, along a last axis: the chance of at least j successes."""

    def add_a_trial(tail: Array, _: None) -> tuple[Array, None]:
        before = xp.concatenate([tail[:1], tail[:-1]])
        return tail + t[None] * (before - tail), None

    never = xp.broadcast_to(xp.zeros_like(t), (degree, *t.shape))
    certain = xp.concatenate([xp.ones_like(t)[None], never])
    return xp.moveaxis(xp.scan(add_a_trial, certain, length=degree)[0][1:], 0, -1)


@on_any_group("spline.bezier", "controls", "sequence", t=FREE_SCALAR)
@masks_itself
def bezier(controls: ArrayLike, t: ArrayLike, *, group: GroupName = "so3") -> Array:
    """The Bézier curve of degree N − 1, from the first control (t = 0) to the last (1).

    Every control acts on the whole curve, so use `bspline` for many controls. They are
    elements of `group`.

    Examples:
        >>> controls = qj.from_rotvec([[0, 0, 0], [0, 0, 2], [0, 0, 2]])
        >>> print(qj.to_rotvec(qj.spline.bezier(controls, 0.5)))
        [0.  0.  1.5]
    """
    count, t = xp.asarray(controls).shape[0], xp.asarray(t)
    require_length("spline.bezier", "controls", count, 1)
    points, steps = points_and_steps(controls, GROUPS[group])
    weights = xp.masked(lambda t: _cumulative_bernstein(count - 1, t), [t], t.ndim)
    weights = over_batch(xp.moveaxis(weights, -1, 0), points)

    def stepped(q: Vector, step: Vector, weight: Array) -> Vector:
        return GROUPS[group].stepped(q, step * weight)

    def advance(q: Vector, term: tuple[tuple[Array, ...], Array]) -> tuple[Vector, None]:
        step, weight = term
        spread = Vector(xp.broadcast_to(x, q.w.shape) for x in step)
        return masked(stepped, q, spread, weight), None

    end = xp.scan(advance, first_at_each_time(points, t), (steps.parts, weights))[0]
    return join(_with_unit_turn(end, GROUPS[group]))
