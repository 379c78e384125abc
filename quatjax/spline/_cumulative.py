"""Curves in the cumulative form of Kim, Kim and Shin (1995): q₀ Π exp(B̃ⱼ(t) zⱼ)."""

import math
import numbers

from quatjax._api.arguments import FREE_SCALAR, ArrayLike, require_length
from quatjax._api.layout import join, split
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


def points_and_steps(sequence: ArrayLike, group: Group = SO3) -> tuple[Vector, Vector]:
    """The points, unit and without sign jumps, and the step from each to the next."""
    points = split(sequence)
    steps = group.step_between(points.map(lambda x: x[:-1]), points.map(lambda x: x[1:]))
    has_two_signs = group.rotation_size == 4
    return group.with_turn(
        lambda q: unit(unwrapped(q) if has_two_signs else q), points
    ), steps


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
    q = take(points, segment)
    for j in range(1, degree + 1):
        weight = horner(_cumulative_basis(int(degree), j), fraction)
        q = GROUPS[group].stepped(q, take(steps, segment + (j - 1)) * weight)
    return join(q)


@on_any_group("spline.bezier", "controls", "sequence", t=FREE_SCALAR)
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

    def raise_degree(tail: Array, _: None) -> tuple[Array, None]:
        # B̃ⱼ is the chance of at least j successes; this adds one trial.
        before = xp.concatenate([tail[:1], tail[:-1]])
        return tail + t[None] * (before - tail), None

    never = xp.broadcast_to(xp.zeros_like(t), (count - 1, *t.shape))
    certain = xp.concatenate([xp.ones_like(t)[None], never])
    weights = over_batch(xp.scan(raise_degree, certain, length=count - 1)[0][1:], points)

    def advance(q: Vector, term: tuple[tuple[Array, ...], Array]) -> tuple[Vector, None]:
        step, weight = term
        spread = Vector(xp.broadcast_to(x, q.w.shape) for x in step)
        return GROUPS[group].stepped(q, spread * weight), None

    start = take(points, xp.zeros_like(t, dtype=xp.int32)) * over_batch(1 + 0 * t, points)
    end = xp.scan(advance, start, (steps.parts, weights))[0]
    return join(GROUPS[group].with_turn(unit, end))
