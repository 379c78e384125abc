"""Steps, distances and interpolation along the great circles of the sphere."""

import math

from quatjax._api.arguments import (
    FLAG,
    FREE_QUATERNION,
    QUATERNION,
    SCALAR,
    VECTOR,
    ArrayLike,
    sequence_axis,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import turned
from quatjax._geometry.so3.algebra import body_part, body_tangent, conjugated, product
from quatjax._geometry.so3.differentials import exp_step, log_step
from quatjax._geometry.so3.exponential import (
    exponential,
    logarithm,
    logarithm_on_branch,
    sphere_power,
)
from quatjax._numerics.arc import arc_ratio
from quatjax._numerics.components import dot, quaternion, select, stop_gradient
from quatjax._numerics.lengths import (
    branch_sign,
    direction,
    length,
    reduced_by,
    unit,
    unit_and_gain,
)


def relative(a: Vector, b: Vector) -> Vector:
    """A multiple of ā b of length about 1, exactly real when b = ±a.

    vec(ā a) is 0, so ±a may be taken from b first. That subtraction is exact for close
    rotations, where the plain product would leave rounding noise as the whole answer.
    The scale is held constant, so the result may only be read as a rotation.
    """
    a_gain, b_gain = (unit_and_gain(stop_gradient(q), False)[1] for q in (a, b))
    start = a * a_gain
    return quaternion(dot(start, b * b_gain), body_part(start, reduced_by(b, a) * b_gain))


def arc_length(q: Vector, shortest: bool = True) -> Array:
    """The distance from 1 on the sphere; rounding never takes it past its range."""
    arc = length(logarithm_on_branch(q, shortest))
    excess = xp.maximum(arc - (math.pi / 2 if shortest else math.pi), 0)
    return arc - stop_gradient(excess)


@Need.ACCURACY
def squared_arc_length(q: Vector) -> Array:
    z = logarithm(q)
    return dot(z, z)


@squared_arc_length.defjvp
def _squared_arc_length_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Array, Array]:
    # d(θ²) = 2 log(q)ᵀ b. Going through d log would add large terms that cancel.
    (u, gain), (dq,) = unit_and_gain(primals[0], True), tangents
    along = u.w * dot(u.v, dq.v) - dot(u.v, u.v) * dq.w  # vᵀ b
    return squared_arc_length(*primals), 2 * arc_ratio(u.w, 0) * (along * gain)


def stepped(q: Vector, x: Vector) -> Vector:
    """q · exp(x), for a unit `q` and a sphere step."""
    return product(q, exponential(x))


@Need.SPEED
def shortest_slerp(a: Vector, b: Vector, t: Array) -> Vector:
    start = unit(a)
    return stepped(start, logarithm(product(conjugated(start), b)) * t)


@shortest_slerp.defjvp
def _shortest_slerp_jvp(
    primals: tuple[Vector, Vector, Array], tangents: tuple[Vector, Vector, Array]
) -> tuple[Vector, Vector]:
    # With z = log(a⁻¹ a′) and J the body Jacobian of exp, the result's body step is
    # Ad(exp(−tz)) b + t J(tz) J(z)⁻¹ (b′ − Ad(exp(−z)) b) + z dt.
    (a, b, t), (da, db, dt) = primals, tangents
    (start, start_gain), (end, end_gain) = unit_and_gain(a, False), unit_and_gain(b, False)
    start_step = body_part(start, da) * start_gain
    end_step = body_part(end, db) * end_gain
    turn = product(conjugated(start), b)
    back = conjugated(unit(turn, canonical=True))
    z = logarithm(turn)
    part = exponential(z * t)
    dz = log_step(back, end_step - turned(back, start_step))
    step = turned(conjugated(part), start_step) + exp_step(z * -t, dz) * t + z * dt
    result = product(start, part)
    return result, body_tangent(result, step)


def sphere_slerp(a: Vector, b: Vector, t: Array) -> Vector:
    return product(unit(a), sphere_power(relative(a, b), t))


def neighbour_turns(q: Vector) -> Vector:
    """`relative` from each element of a sequence along axis 0 to the next."""
    return relative(q.map(lambda x: x[:-1]), q.map(lambda x: x[1:]))


def unwrapped(q: Vector) -> Vector:
    """A sequence along axis 0, signed so that each step is its shortest logarithm's."""
    turn = neighbour_turns(stop_gradient(q))
    flips = xp.cumsum(branch_sign(turn) < 0, 0, dtype=xp.int32)
    flipped = xp.concatenate([xp.zeros_like(q.w[:1]) > 0, flips % 2 == 1])
    return select(flipped, -q, q)


@array_function("slerp", a=QUATERNION, b=QUATERNION, t=SCALAR, shortest=FLAG)
def slerp(a: ArrayLike, b: ArrayLike, t: ArrayLike, *, shortest: bool = True) -> Array:
    """Turn from `a` (t = 0) to `b` (t = 1) at a constant rate, and on beyond them.

    `a` and `b` are `(..., 4)`, and `t` broadcasts against their batch shape. It is
    smooth in all three, at equal ends too, and keeps the sign of `a`. With
    `shortest=False` it ends at `b` itself, and goes about the x axis if `b = −a`.

    Examples:
        >>> print(qj.slerp([1, 0, 0, 0], [0, 0, 0, 1], 0.5))
        [0.7071 0.     0.     0.7071]
    """
    path = shortest_slerp if shortest else sphere_slerp
    return join(path(split(a), split(b), xp.asarray(t)))


@array_function("nlerp", a=QUATERNION, b=QUATERNION, t=SCALAR)
def nlerp(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The normalised blend of `a` and `±b`: `slerp`'s path, at an uneven rate.

    Shapes and signs are as for `slerp`.

    Examples:
        >>> print(qj.nlerp([1, 0, 0, 0], [0, 0, 0, 1], 0.25))
        [0.9487 0.     0.     0.3162]
    """
    first, second = split(a), split(b)
    start, end = unit(first), unit(second) * branch_sign(relative(first, second))
    return join(direction(start + (end - start) * xp.asarray(t)))


@array_function("retract", q=QUATERNION, step=VECTOR)
def retract(q: ArrayLike, step: ArrayLike) -> Array:
    """`q · from_rotvec(step)`, `(..., 4)`: a body-frame step `(..., 3)` in radians.

    Examples:
        >>> print(qj.retract(qj.identity(), [np.pi, 0, 0]))
        [0. 1. 0. 0.]
    """
    return join(stepped(unit(split(q)), split(step) * 0.5))


@array_function("difference", a=QUATERNION, b=QUATERNION)
def difference(a: ArrayLike, b: ArrayLike) -> Array:
    """The shortest step, `(..., 3)` in full radians, with `retract(a, step) = ±b`.

    At a half turn it takes the branch of `canonical(a⁻¹ b)`.

    Examples:
        >>> print(qj.difference([1, 0, 0, 0], [1, 0, 0, 1]))
        [0.     0.     1.5708]
    """
    return join(logarithm(relative(split(a), split(b))) * 2)


@array_function("angle", q=QUATERNION)
def angle(q: ArrayLike) -> Array:
    """The angle of the turn in full radians, in [0, π], `(..., 4)` to `(...)`.

    Its derivative is 0 at the identity, and that of `canonical(q)` at a half turn.

    Examples:
        >>> print(qj.angle([1, 0, 0, 1]))
        1.5708
    """
    return 2 * arc_length(split(q))


@array_function("angle_between", a=QUATERNION, b=QUATERNION)
def angle_between(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of `a⁻¹ b` in full radians, in [0, π], `(..., 4)` to `(...)`.

    For `b = ±a` it is exactly 0, with derivative 0. Small angles keep their digits.

    Examples:
        >>> print(qj.angle_between([1, 0, 0, 0], [0, 1, 0, 0]))
        3.1416
    """
    return 2 * arc_length(relative(split(a), split(b)))


@array_function("distance", a=QUATERNION, b=QUATERNION, shortest=FLAG)
def distance(a: ArrayLike, b: ArrayLike, *, shortest: bool = True) -> Array:
    """The distance on S³, `(..., 4)` to `(...)`: half of `angle_between`.

    With `shortest=False` the signs count, and it runs to π. Its derivative is 0 at
    both ends of that range.

    Examples:
        >>> print(qj.distance([1, 0, 0, 0], [-1, 0, 0, 0], shortest=False))
        3.1416
    """
    return arc_length(relative(split(a), split(b)), shortest)


@array_function("unwrap", q=FREE_QUATERNION)
def unwrap(q: ArrayLike, axis: int = 0) -> Array:
    """Remove the sign jumps along a sequence, keeping its first sign and all lengths.

    `q` is `(N, ..., 4)`, or runs along another `axis` of the array.

    Examples:
        >>> print(qj.unwrap([[1, 0, 0, 0], [-2, 0, 0, -1]])[1])
        [2. 0. 0. 1.]
    """
    axis = sequence_axis("unwrap", axis, xp.asarray(q))
    parts = split(q).map(lambda x: xp.moveaxis(x, axis, 0))
    return join(unwrapped(parts).map(lambda x: xp.moveaxis(x, 0, axis)))
