"""Preintegration of a gyroscope's and an accelerometer's readings (Forster et al. 2017).

Only the orientations are found one after another. Given those, each reading adds its own
term to the velocity, to the position and to the covariance, so the rest is sums.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from quatjax._api.arguments import (
    FREE_SCALAR,
    POSE,
    QUATERNION,
    SCALAR,
    VECTOR,
    Argument,
    ArrayLike,
    broadcast_batches,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.masking import masked_tracks, masks_itself
from quatjax._backends import RESULTS, Array, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.se3 import split_pose
from quatjax._geometry.so3.action import sandwich, turned
from quatjax._geometry.so3.algebra import conjugated, multiply, normalize, product
from quatjax._geometry.so3.differentials import exp_step, exp_step_integral
from quatjax._geometry.so3.exponential import from_rotvec
from quatjax._geometry.so3.geodesics import stepped
from quatjax._numerics.components import cross, mapped, total, transposed
from quatjax._numerics.lengths import unit
from quatjax.kinematics._rates import running_product

_NAME = "kinematics.preintegrate"
_READINGS, _SIX = Argument((3,), "sequence"), Argument((6,))
_UPPER = tuple(itertools.combinations_with_replacement(range(9), 2))
_FROM_UPPER = tuple(
    _UPPER.index((min(i, j), max(i, j))) for i in range(9) for j in range(9)
)
# By the bytes of a float: the nodes, and the radians a step may turn for an error under
# 1e-5 or 1e-8. Up to one full turn the error is rounding.
_QUADRATURE = {4: (10, 8.0), 8: (20, 20.0)}
Values = TypeVar("Values")


class Preintegration(NamedTuple, Generic[Values]):
    """What a window of readings adds up to, in its first body frame and with no gravity.

    Attributes:
        rotation: `(..., 4)`, from the last body frame to the first.
        velocity: `(..., 3)`, gained over the window.
        position: `(..., 3)`, reached from rest.
        duration: `(...)`, the sum of the steps.
        covariance: `(..., 9, 9)`, of the position, the rotation as a step of `retract`,
            and the velocity, in that order.
    """

    rotation: Values
    velocity: Values
    position: Values
    duration: Values
    covariance: Values


RESULTS.append(Preintegration)


def _gained(u: Vector, readings: Vector, dt: Array, left: Array) -> Vector:
    """A step's terms of the last position and velocity, with this time `left` after it."""
    omega, accel = readings.cut(3)
    x = omega * (0.5 * dt)
    velocity = turned(u, exp_step(x, accel)) * dt
    position = turned(u, exp_step_integral(x, accel)) * (dt * dt) + velocity * left
    return position.followed_by(velocity)


@array_function(_NAME, q=QUATERNION, readings=_SIX, dt=SCALAR, left=SCALAR)
@masks_itself
def _gains(q: Array, readings: Array, dt: Array, left: Array) -> Array:
    return join(_gained(split(q), split(readings), dt, left))


def _spread(steps: Sequence[Vector], share: Array) -> Vector:
    """The covariance that a second of white noise makes, when a `share` of a step is over.

    The gyroscope's noise turns all that is gained from then on: in the rest of the step,
    and later. The accelerometer's adds to the velocity. The result is the upper triangle.
    """
    start, readings, (dt, left), later, end, noises = steps
    rest, (gyro_noise, accel_noise) = dt * (1 - share), noises.cut(3)
    u = each(xp.barrier, stepped(start, readings.cut(3)[0] * (0.5 * dt * share)))
    far, fast = each(xp.barrier, _gained(u, readings, rest, left) + later).cut(3)
    axes, last_axes = (transposed(sandwich(x)) for x in (u, product(conjugated(end), u)))
    responses = []
    for k, (axis, step) in enumerate(zip(axes, last_axes, strict=True)):
        turn = cross(axis, far).followed_by(step, cross(axis, fast)) * gyro_noise[k]
        push = each(xp.barrier, axis * accel_noise[k])
        responses += [
            each(xp.barrier, turn),
            (push * (rest + left)).followed_by(each(xp.zeros_like, push), push),
        ]
    first, *rows = (total(x.cut(i)[1] * x[i] for x in responses) for i in range(9))
    return first.followed_by(*rows)


@array_function(
    _NAME,
    q=QUATERNION,
    readings=_SIX,
    times=Argument((2,)),
    later=_SIX,
    end=QUATERNION,
    noises=_SIX,
    share=SCALAR,
    weight=SCALAR,
)
@masks_itself
def _spread_at_nodes(
    q: Array,
    readings: Array,
    times: Array,
    later: Array,
    end: Array,
    noises: Array,
    share: Array,
    weight: Array,
) -> Array:
    steps = [split(x) for x in (q, readings, times, later, end, noises)]
    return join(_spread(steps, share) * weight)


def _covariance(steps: Sequence[Array], dt: Array, turns: Array) -> Array:
    """Gauss's quadrature of `_spread` over each step; NaN if one `turns` too far for it."""
    count, most_turn = _QUADRATURE[dt.dtype.itemsize]
    nodes, weights = (x.tolist() for x in np.polynomial.legendre.leggauss(count))
    table = xp.constant(tuple(zip(nodes, weights, strict=True)), dt)
    shares, half = 0.5 + 0.5 * table[:, 0], 0.5 * xp.where(dt < 0, -dt, dt)
    if xp.COMPILES_LOOPS:  # one node at a time is several times as fast there
        parts = [split(x) for x in steps]

        def add(sums: Vector, node: tuple[Array, Array]) -> tuple[Vector, None]:
            return sums + _spread(parts, node[0]) * node[1], None

        zeros = Vector([xp.zeros_like(dt)] * len(_UPPER))
        upper = join(xp.scan(add, zeros, (shares, table[:, 1]))[0] * half).sum(0)
    else:
        share, weight = (x.reshape(count, *[1] * dt.ndim) for x in (shares, table[:, 1]))
        arguments = *steps, share, weight * half[None]
        upper = _spread_at_nodes(*arguments).sum((0, 1))
    is_exact = ((turns * turns).sum(-1) <= most_turn**2).all(0)
    valid, rank = xp.nan_unless(is_exact, upper)[..., None], upper.ndim - 1
    upper = xp.masked(operator.mul, [upper, valid], rank)  # the motion may be used alone
    return xp.rows_at(upper, _FROM_UPPER, rank).reshape(*upper.shape[:-1], 9, 9)


def _orientations(turns: Array, start: Array) -> Array:
    """Before each turn, and after the last."""
    factors = xp.concatenate([start[None], turns])
    if xp.fuses(factors):
        return normalize(xp.accumulate(multiply, start, factors))
    return join(running_product(split(factors)))


def _sums_after(x: Array) -> Array:
    """For each step, the sum over the later ones."""
    shifted = xp.concatenate([x[1:], xp.zeros_like(x[:1])])
    return xp.flip(xp.cumsum(xp.flip(shifted, 0), 0), 0)


def _window(
    readings: Array, dt: Array, noises: Array | None = None
) -> Preintegration[Array]:
    """Of `(N, ..., 6)` readings and noises and `(N, ...)` steps, on one batch."""
    is_absent = (dt == 0) & ~(abs(readings).sum(-1) < math.inf)
    readings, dt = xp.where(is_absent[..., None], 0, readings), xp.where(is_absent, 0, dt)
    duration, left = dt.sum(0), _sums_after(dt)
    zero = xp.zeros_like(duration)
    identity = join((zero + 1, zero, zero, zero))
    turns = readings[..., :3] * dt[..., None]
    path = _orientations(from_rotvec(turns), identity)
    starts, end = path[:-1], path[-1]
    gains = _gains(starts, readings, dt, left)
    position, velocity = xp.cut(gains.sum(0), 3)
    check = abs(position).sum(-1)
    if noises is None:
        covariance = xp.broadcast_to(zero[..., None, None], (*zero.shape, 9, 9))
    else:
        noises = xp.where((dt == 0)[..., None] & ~(abs(noises) < math.inf), 0, noises)
        steps = starts, readings, join((dt, left)), _sums_after(gains), end[None], noises
        covariance = _covariance(steps, dt, turns)
        check = check + abs(noises).sum(-1).sum(0)
    valid = xp.nan_unless(check < math.inf, zero)
    found: Preintegration[Array] = mapped(
        lambda x: x * xp.expand_dims(valid, range(valid.ndim, x.ndim)),
        Preintegration(end, velocity, position, duration, covariance),
    )
    return found


def _on_one_batch(gyro: Array, accel: Array, dt: Array, **noises: Array) -> list[Array]:
    """The arguments of `_window`."""
    count = gyro.shape[0]
    if dt.ndim and dt.shape[0] != count:
        raise ValueError(
            f"{_NAME}: `dt` must be one number or have shape ({count}, ...), got "
            f"{tuple(dt.shape)}"
        )
    sequences = {
        "gyro": gyro,
        "accel": accel,
        "dt": (dt if dt.ndim else dt[None])[..., None],
    }
    for name, x in noises.items():
        sequences[name] = y = xp.expand_dims(x, range(max(gyro.ndim - x.ndim, 0)))
        if y.shape[0] not in (1, count) or y.shape[-1] not in (1, 3):
            raise ValueError(
                f"{_NAME}: `{name}` must broadcast against {tuple(gyro.shape)}, got "
                f"{tuple(x.shape)}. For one noise for each window, pass `{name}[..., None]`"
            )
    batch = broadcast_batches(
        _NAME, {k: tuple(x.shape[1:-1]) for k, x in sequences.items()}
    )

    def whole(name: str, size: int = 3) -> Array:
        x = sequences[name]
        missing = range(1, len(batch) + 3 - x.ndim)
        return xp.broadcast_to(xp.expand_dims(x, missing), (count, *batch, size))

    found = [xp.concatenate([whole("gyro"), whole("accel")], -1), whole("dt", 1)[..., 0]]
    return [*found, xp.concatenate(list(map(whole, noises)), -1)] if noises else found


@array_function(
    _NAME,
    gyro=_READINGS,
    accel=_READINGS,
    dt=FREE_SCALAR,
    gyro_noise=FREE_SCALAR,
    accel_noise=FREE_SCALAR,
)
@masks_itself
def preintegrate(
    gyro: ArrayLike,
    accel: ArrayLike,
    dt: ArrayLike,
    *,
    gyro_noise: ArrayLike = 0,
    accel_noise: ArrayLike = 0,
) -> Preintegration[Array]:
    """The motion over a window of `(N, ..., 3)` readings, each held over its step.

    `gyro` is in full radians per second and `accel` is the specific force, both in the body
    frame. Subtract the biases first. Each step is integrated exactly, with no gravity.

    `dt` is one number, N, or `(N, ...)`. A step with `dt = 0` is absent, whatever its
    readings hold, which pads windows of unequal length.

    The noises are densities of white noise, per √Hz. Each broadcasts against the readings:
    it is one number, `(3,)` for the axes, `(B, 1)` for B windows, or has the rank of `gyro`
    to differ by step. With no noise given the covariance is zero. It is NaN if a single
    step turns by over 8 radians, or in float64 by over 20.

    Examples:
        >>> gyro, accel = [[0, 0, np.pi]] * 4, [[np.pi, 0, 0]] * 4
        >>> motion = qj.kinematics.preintegrate(gyro, accel, 0.25)
        >>> print(motion.rotation, motion.velocity)
        [0. 0. 0. 1.] [0. 2. 0.]
    """
    rates = xp.asarray(gyro)
    given = {"gyro_noise": gyro_noise, "accel_noise": accel_noise}
    has_noise = any(map(xp.is_array, given.values()))  # a default is no array
    zero = xp.constant(0.0, rates)
    noises = {k: xp.asarray(x) if xp.is_array(x) else zero for k, x in given.items()}
    sequences = _on_one_batch(
        rates, xp.asarray(accel), xp.asarray(dt), **(noises if has_noise else {})
    )
    return masked_tracks(_window, sequences, sequences[1].ndim - 1, keeps_time=False)


@array_function(
    "kinematics.propagate",
    pose=POSE,
    velocity=VECTOR,
    rotation=QUATERNION,
    gained=VECTOR,
    position=VECTOR,
    duration=SCALAR,
    gravity=VECTOR,
)
def _propagate(
    pose: ArrayLike,
    velocity: ArrayLike,
    rotation: ArrayLike,
    gained: ArrayLike,
    position: ArrayLike,
    duration: ArrayLike,
    gravity: ArrayLike,
) -> tuple[Array, Array]:
    (q, t), before, time = split_pose(pose), split(velocity), xp.asarray(duration)
    u, fallen = unit(q), split(gravity) * time
    after = before + fallen + turned(u, split(gained))
    place = t + ((before + fallen * 0.5) * time + turned(u, split(position)))
    state = product(u, unit(split(rotation))).followed_by(place, after)
    end, speed = (state * xp.nan_unless(abs(state).sum() < math.inf, time)).cut(7)
    return join(end), join(speed)


def propagate(
    pose: ArrayLike, velocity: ArrayLike, motion: Preintegration[Any], gravity: ArrayLike
) -> tuple[Array, Array]:
    """The pose `(..., 7)` and the velocity `(..., 3)` after a preintegrated `motion`.

    The pose is from the body to the world. `velocity` and `gravity` are in the world's
    frame: with z up, gravity is `(0, 0, −9.81)`. The covariance is not read.

    Examples:
        >>> motion = qj.kinematics.preintegrate([[0, 0, 0]], [[2, 0, 10]], 1)
        >>> start, down = qj.se3.identity(), [0, 0, -10]
        >>> print(*qj.kinematics.propagate(start, [0, 5, 0], motion, down))
        [1. 0. 0. 0. 1. 5. 0.] [2. 5. 0.]
    """
    if not isinstance(motion, Preintegration):
        raise TypeError(
            "kinematics.propagate: `motion` must be a result of `preintegrate`, got "
            f"{type(motion).__name__}"
        )
    return _propagate(
        pose,
        velocity,
        motion.rotation,
        motion.velocity,
        motion.position,
        motion.duration,
        gravity,
    )
