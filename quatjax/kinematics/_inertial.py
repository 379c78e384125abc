"""Preintegration of a gyroscope's and an accelerometer's readings (Forster et al. 2017).

Only the orientations are found one after another. Given those, each reading adds its own
term to the velocity, to the position and to the covariance, so the rest is sums.
"""

import math
from typing import Any, Generic, NamedTuple, TypeVar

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
from quatjax._geometry.se3 import split_pose
from quatjax._geometry.so3.action import turned
from quatjax._geometry.so3.algebra import conjugated, multiply, normalize, product
from quatjax._geometry.so3.differentials import (
    exp_step,
    exp_step_change,
    exp_step_integral,
    exp_step_integral_change,
)
from quatjax._geometry.so3.exponential import from_rotvec
from quatjax._numerics.components import cross, mapped
from quatjax._numerics.lengths import unit
from quatjax.kinematics._rates import running_product

_NAME = "kinematics.preintegrate"
_READINGS, _SIX, _NINE = Argument((3,), "sequence"), Argument((6,)), Argument((9,))
_AXES = tuple(tuple(float(i == j) for j in range(6)) for i in range(6))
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


@array_function(_NAME, q=QUATERNION, readings=_SIX, dt=SCALAR, left=SCALAR)
@masks_itself
def _gains(q: Array, readings: Array, dt: Array, left: Array) -> Array:
    """A step's terms of the last position and velocity, with this time `left` after it."""
    u, (omega, accel) = split(q), split(readings).cut(3)
    x = omega * (0.5 * dt)
    velocity = turned(u, exp_step(x, accel)) * dt
    position = turned(u, exp_step_integral(x, accel)) * (dt * dt) + velocity * left
    return join(position.followed_by(velocity))


@array_function(
    _NAME,
    q=QUATERNION,
    readings=_SIX,
    dt=SCALAR,
    left=SCALAR,
    later=_SIX,
    end=QUATERNION,
    error=_SIX,
)
@masks_itself
def _response(
    q: Array,
    readings: Array,
    dt: Array,
    left: Array,
    later: Array,
    end: Array,
    error: Array,
) -> Array:
    """How an `error` in one reading changes the whole window's result, over its `dt`.

    It changes its own step's gains, and turns the sum of the `later` steps' gains.
    """
    u, (omega, accel), (domega, daccel) = (
        split(q),
        split(readings).cut(3),
        split(error).cut(3),
    )
    x, dx, (far, fast) = omega * (0.5 * dt), domega * (0.5 * dt), split(later).cut(3)
    turn = turned(u, exp_step(x, domega))
    velocity = turned(u, exp_step(x, daccel) + exp_step_change(x, dx, accel))
    own = exp_step_integral(x, daccel) + exp_step_integral_change(x, dx, accel)
    position = turned(u, own) * dt + velocity * left + cross(turn, far)
    step = turned(conjugated(split(end)), turn)
    return join(position.followed_by(step, velocity + cross(turn, fast)))


@array_function(_NAME, responses=Argument((6, 9)), weight=SCALAR)
@masks_itself
def _spread(responses: Array, weight: Array) -> Array:
    """A step's term of the covariance."""
    products = responses[..., None] * responses[..., None, :]
    return products.sum(-3) * weight[..., None, None]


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
    path = _orientations(from_rotvec(readings[..., :3] * dt[..., None]), identity)
    steps, end = (path[:-1], readings, dt, left), path[-1]
    gains = _gains(*steps)
    position, velocity = xp.cut(gains.sum(0), 3)
    check = abs(position).sum(-1)
    if noises is None:
        covariance = xp.broadcast_to(zero[..., None, None], (*zero.shape, 9, 9))
    else:
        # A density σ gives a reading the variance σ² / dt, and it acts for dt.
        noises = xp.where((dt == 0)[..., None] & ~(abs(noises) < math.inf), 0, noises)
        errors = noises[..., None] * xp.expand_dims(xp.constant(_AXES, dt), range(dt.ndim))
        shared = *steps, _sums_after(gains), end[None]
        per_axis = [*(xp.expand_dims(x, [dt.ndim]) for x in shared), errors]
        covariance = _spread(_response(*per_axis), xp.where(dt < 0, -dt, dt)).sum(0)
        covariance = 0.5 * (covariance + covariance.mT)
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
        sequences[name] = x = x if x.ndim == gyro.ndim else x[None, ..., None]
        if x.shape[0] not in (1, count) or x.shape[-1] not in (1, 3):
            raise ValueError(
                f"{_NAME}: `{name}` has the rank of the readings, so it must broadcast "
                f"against {tuple(gyro.shape)}, got {tuple(x.shape)}"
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

    The noises are densities, per √Hz: a reading's standard deviation is `noise / √dt`. Each
    broadcasts against the batch. To differ by step or by axis, it has the rank of the
    readings and broadcasts against them. With no noise given the covariance is zero.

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
