"""Orientation over time: rates, their integration and their recovery."""

from collections.abc import Callable
from typing import Literal

from quatjax._api.arguments import (
    FRAME,
    FREE_SCALAR,
    QUATERNION,
    QUATERNION_SEQUENCE,
    VECTOR,
    Argument,
    ArrayLike,
    Frame,
    as_array,
    checked_batch,
    require_length,
    require_option,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.masking import masked, masked_tangent, masks_itself
from quatjax._backends import Array, Need, call_on, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import rotated, turned
from quatjax._geometry.so3.algebra import (
    body_part,
    body_tangent,
    conjugated,
    product,
    spatial_part,
    spatial_tangent,
)
from quatjax._geometry.so3.charts import lifted
from quatjax._geometry.so3.exponential import exponential, logarithm
from quatjax._geometry.so3.geodesics import relative
from quatjax._numerics.components import basis, quaternion
from quatjax._numerics.lengths import unit, unit_and_gain


def _as_body(q: Vector, frame: Frame) -> Vector:
    """Conjugation swaps the frames: the spatial rate ω of q is the body rate −ω of q̄."""
    return q if frame == "body" else conjugated(q)


def _rate_sign(frame: Frame) -> int:
    return 1 if frame == "body" else -1


def _intervals(function: str, dt: ArrayLike, steps: Array) -> Array:
    """`dt` with the rank of `steps`, whose sequence runs along axis 0."""
    dt = xp.asarray(dt)
    if dt.ndim > 0 and (dt.shape[0] != steps.shape[0] or dt.ndim not in (1, steps.ndim)):
        raise ValueError(
            f"{function}: `dt` must be one number or have shape ({steps.shape[0]},), "
            f"got {tuple(dt.shape)}"
        )
    return xp.expand_dims(dt, tuple(range(dt.ndim, steps.ndim)))


@Need.SPEED
def running_product(factors: Vector) -> Vector:
    """The products of the first 1, 2, … unit factors along axis 0."""

    def advance(q: Array, factor: Array) -> Array:
        return join(masked(lambda a, b: unit(product(a, b)), split(q), split(factor)))

    sequence = join(factors)
    start = join(basis(split(sequence[0]))[0])
    return split(xp.accumulate(advance, start, sequence))


@running_product.defjvp
def _running_product_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    # A factor's step turns all later products alike, so spatial steps simply add up.
    (factors,), (changes,) = primals, tangents
    q = running_product(factors)
    steps = masked_tangent(lambda x: turned(q, body_part(factors, x)), changes)
    sums = steps.map(lambda x: xp.cumsum(x, 0))
    return q, masked_tangent(lambda x: spatial_tangent(q, x), sums)


@array_function("kinematics.derivative", q=QUATERNION, omega=VECTOR, frame=FRAME)
def derivative(q: ArrayLike, omega: ArrayLike, *, frame: Frame = "body") -> Array:
    """dq/dt, `(..., 4)`, for the rate `omega` `(..., 3)`. The length of `q` is kept.

    Examples:
        >>> print(qj.kinematics.derivative([1, 0, 0, 0], [0, 0, 2]))
        [0. 0. 0. 1.]
    """
    tangent = body_tangent if frame == "body" else spatial_tangent
    return join(tangent(split(q), split(omega) * 0.5))


@array_function(
    "kinematics.integrate",
    q0=QUATERNION,
    omega=Argument((3,), "sequence"),
    dt=FREE_SCALAR,
    method=("exact", "first_order"),
    frame=FRAME,
)
@masks_itself
def integrate(
    q0: ArrayLike,
    omega: ArrayLike,
    dt: ArrayLike,
    *,
    method: Literal["exact", "first_order"] = "exact",
    frame: Frame = "body",
) -> Array:
    """The `(N + 1, ..., 4)` unit orientations that `(N, ..., 3)` rates reach from `q0`.

    `dt` is one number or N. `"exact"` holds each rate over its interval;
    `"first_order"` multiplies by `normalize(1 + omega dt / 2)`. Time and memory are
    linear in N, the gradient's too, and the sign never flips.

    Examples:
        >>> print(qj.kinematics.integrate(qj.identity(), [[0, 0, np.pi]] * 4, 0.25)[-1])
        [0. 0. 0. 1.]
    """

    def turn(rates: Vector, intervals: Array) -> Vector:
        steps = rates * (intervals * (0.5 * _rate_sign(frame)))
        return exponential(steps) if method == "exact" else lifted(steps)

    rates = split(omega)
    turns = masked(turn, rates, _intervals("kinematics.integrate", dt, rates[0]))
    start = _as_body(masked(unit, split(q0)), frame)
    batch = xp.broadcast_shapes(start.w.shape, turns.w.shape[1:])
    factors = Vector(
        xp.concatenate([xp.broadcast_to(x, (x.shape[0], *batch)) for x in (a[None], b)])
        for a, b in zip(start, turns, strict=True)
    )
    return join(_as_body(running_product(factors), frame))


@array_function("kinematics.velocities", q=QUATERNION_SEQUENCE, dt=FREE_SCALAR, frame=FRAME)
@masks_itself
def velocities(q: ArrayLike, dt: ArrayLike, *, frame: Frame = "body") -> Array:
    """The `(N, ..., 3)` rates between `(N + 1, ..., 4)` orientations.

    It undoes `integrate` while each step is under a half turn. `dt` is one number or
    N, and not zero. Sign jumps do not matter.

    Examples:
        >>> print(qj.kinematics.velocities([[1, 0, 0, 0], [1, 0, 0, 1]], 0.5))
        [[0.     0.     3.1416]]
    """

    def rate(before: Vector, after: Vector, intervals: Array) -> Array:
        turns = relative(before, after)
        if frame == "spatial":
            turns = quaternion(turns.w, rotated(before, turns.v))
        return join(logarithm(turns) * (2 / intervals))

    path = split(q)
    require_length("kinematics.velocities", "q", path.w.shape[0], 1)
    before, after = path.map(lambda x: x[:-1]), path.map(lambda x: x[1:])
    return masked(rate, before, after, _intervals("kinematics.velocities", dt, before.w))


@array_function("kinematics.angular_velocity", curve=QUATERNION, change=QUATERNION)
def rate_of_change(curve: ArrayLike, change: ArrayLike, frame: Frame) -> Array:
    u, gain = unit_and_gain(split(curve), False)
    part = body_part if frame == "body" else spatial_part
    return join(part(u, split(change)) * (2 * gain))


def _at_each_time(
    function: str,
    curve: Callable[[Array], ArrayLike],
    t: ArrayLike,
    frame: Frame,
    order: int,
) -> Array:
    """Derivative `order − 1` of the rate, with `curve` called on one time at a time."""
    require_option(function, "frame", frame, FRAME)
    if not callable(curve):
        raise TypeError(
            f"{function}: `curve` must be a function of time, got {type(curve).__name__}"
        )

    def orientation(time: Array) -> Array:
        q = as_array(function, "curve(t)", call_on(None, curve, time))
        checked_batch(function, "curve(t)", q, QUATERNION, {})
        return xp.asarray(q, xp.common_dtype([q]))

    def rate(time: Array) -> Array:
        q, change = xp.jvp(orientation, (time,), (xp.ones_like(time),))
        return rate_of_change(q, change, frame)

    def acceleration(time: Array) -> Array:
        change: Array = xp.jvp(rate, (time,), (xp.ones_like(time),))[1]
        return change

    times = xp.asarray(as_array(function, "t", t), xp.common_dtype([t]))
    mapped: Callable[[Array], Array] = rate if order == 1 else acceleration
    for _ in range(times.ndim):
        mapped = xp.vmap(mapped)
    return mapped(times)


def angular_velocity(
    curve: Callable[[Array], ArrayLike], t: ArrayLike, *, frame: Frame = "body"
) -> Array:
    """The rate of a curve at the times `t`, `t.shape + batch + (3,)`.

    `curve` is a function from one time to `(..., 4)` quaternions of any length.

    Examples:
        >>> spin = lambda t: qj.from_axis_angle([0, 0, 1], t**2)
        >>> print(qj.kinematics.angular_velocity(spin, 3.0))
        [0. 0. 6.]
    """
    return _at_each_time("kinematics.angular_velocity", curve, t, frame, 1)


def angular_acceleration(
    curve: Callable[[Array], ArrayLike], t: ArrayLike, *, frame: Frame = "body"
) -> Array:
    """The time derivative of `angular_velocity`, `t.shape + batch + (3,)`.

    Examples:
        >>> spin = lambda t: qj.from_axis_angle([0, 0, 1], t**2)
        >>> print(qj.kinematics.angular_acceleration(spin, 3.0))
        [0. 0. 2.]
    """
    return _at_each_time("kinematics.angular_acceleration", curve, t, frame, 2)
