"""The raw outputs that a network can give for a rotation, and how to train each."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from quatjax._api.arguments import (
    POSE,
    QUATERNION,
    SCALAR,
    Argument,
    ArrayLike,
    require_count,
    require_option,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.frames import from_6d
from quatjax._geometry.revolution import is_continuous
from quatjax._geometry.se3 import split_pose
from quatjax._geometry.so3.action import rotation_matrix
from quatjax._geometry.so3.eigen import from_symmetric, nearest_rotation, upper_triangle
from quatjax._geometry.so3.exponential import exponential, logarithm
from quatjax._geometry.so3.geodesics import arc_length, relative
from quatjax._geometry.so3.matrices import flattened
from quatjax._geometry.symmetry import GROUP, elements_or_name, nearest_copy
from quatjax._numerics.components import basis, epsilon, select, stop_gradient, transposed
from quatjax._numerics.lengths import (
    across,
    axis_of,
    largest,
    leading_sign,
    length,
    rescaled_output,
    unit,
)

RepresentationName: TypeAlias = Literal["9d", "6d", "10d", "quaternion", "rotvec"]
_INITIAL_TURN = 0.03  # a fresh head turns by a few degrees for features of size 1


class Representation(NamedTuple):
    identity: Sequence[float]
    decode: Callable[[Array], Array]
    loss: Callable[[Array, Vector], Array]
    """Of the raw output, against a unit target."""
    initial_size: float = 1.0
    """A factor on a fresh head's output, which `decode` ignores."""


def _from_9d(raw: Array) -> Array:
    return nearest_rotation(raw.reshape(*raw.shape[:-1], 3, 3))


def _from_raw_quaternion(raw: Array) -> Array:
    return join(unit(axis_of(rescaled_output(split(raw))), canonical=True))


def _from_raw_rotvec(raw: Array) -> Array:
    # Long before its square overflows, a vector's angle has no correct digit left.
    v = split(raw)
    q = exponential(select(largest(v) > 1 / epsilon(raw) ** 2, v * 0, v * 0.5))
    return join(q * leading_sign(q))


# The losses were chosen by measurement: see docs/learning.md. A distance on the raw
# output is convex in it; an angle after the projection is not, and often stalls.


def _loss_9d(raw: Array, target: Vector) -> Array:
    return length(split(raw) - flattened(rotation_matrix(target)))


def _loss_6d(raw: Array, target: Vector) -> Array:
    first, second, _ = transposed(rotation_matrix(target))
    return length(split(raw) - Vector((*first, *second)))


def _loss_10d(raw: Array, target: Vector) -> Array:
    wanted = tuple(across(target, axis) for axis in basis(target))
    return length(split(raw) - upper_triangle(wanted))


def _loss_quaternion(raw: Array, target: Vector) -> Array:
    return 2 * arc_length(relative(split(_from_raw_quaternion(raw)), target))


def _loss_rotvec(raw: Array, target: Vector) -> Array:
    return length(split(raw) - logarithm(target) * 2)


# The mean of the continuous representations' targets is far from the identity. From a
# full-size start, the first steps bend the whole network to cancel it, and can stall it.
REPRESENTATIONS = {
    "9d": Representation((1, 0, 0, 0, 1, 0, 0, 0, 1), _from_9d, _loss_9d, 0.1),
    "6d": Representation((1, 0, 0, 0, 1, 0), from_6d, _loss_6d, 0.1),
    "10d": Representation((0, 0, 0, 0, 1, 0, 0, 1, 0, 1), from_symmetric, _loss_10d, 0.1),
    "quaternion": Representation((1, 0, 0, 0), _from_raw_quaternion, _loss_quaternion),
    "rotvec": Representation((0, 0, 0), _from_raw_rotvec, _loss_rotvec),
}
_RAW = Argument(("F",))


def initial_parameters(
    head: str, in_features: int, name: str, *, shifts: bool, count: int | None = None
) -> tuple[list[float], float]:
    """A fresh head's bias, and the standard deviation of its weights."""
    require_option(head, "representation", name, REPRESENTATIONS)
    if not isinstance(in_features, numbers.Integral) or in_features < 1:
        raise ValueError(
            f"{head}: `in_features` must be an integer from 1 up, got {in_features!r}"
        )
    kind = REPRESENTATIONS[name]
    bias = [x * kind.initial_size for x in kind.identity] + [0.0] * (3 * shifts)
    copies = 1 if count is None else require_count(head, "count", count, 1)
    return bias * copies, kind.initial_size * _INITIAL_TURN / math.sqrt(in_features)


@array_function("nn head", raw=_RAW)
def decode(raw: ArrayLike, name: str) -> Array:
    """The quaternion of a raw output, followed by whatever else the output holds."""
    kind = REPRESENTATIONS[name]
    turn, rest = xp.cut(xp.asarray(raw), len(kind.identity))
    return xp.concatenate([kind.decode(turn), rest], -1)


def _turn_loss(raw: Array, target: Vector, group: Any, name: str) -> Array:
    kind = REPRESENTATIONS[name]
    if group is not None:
        # In a continuous group the nearest copy moves with the prediction.
        predicted = kind.decode(raw if is_continuous(group) else stop_gradient(raw))
        target = nearest_copy(split(predicted), target, group)
    return kind.loss(raw, unit(target, canonical=True))


@array_function("nn.RotationHead.loss", features=_RAW, target=QUATERNION, group=GROUP)
def _rotation_loss(
    features: ArrayLike,
    target: ArrayLike,
    name: str,
    group: ArrayLike | None = None,
    group_name: str | None = None,
) -> Array:
    """`features` is the raw output, under the name that errors should give it."""
    return _turn_loss(xp.asarray(features), split(target), group_name or group, name)


@array_function("nn.PoseHead.loss", features=_RAW, target=POSE, group=GROUP, weight=SCALAR)
def _pose_loss(
    features: ArrayLike,
    target: ArrayLike,
    weight: ArrayLike,
    name: str,
    group: ArrayLike | None = None,
    group_name: str | None = None,
) -> Array:
    turn, shift = xp.cut(xp.asarray(features), len(REPRESENTATIONS[name].identity))
    q, t = split_pose(target)
    turn_loss = _turn_loss(turn, q, group_name or group, name)
    return turn_loss + xp.asarray(weight) * length(split(shift) - t)


def rotation_loss(raw: ArrayLike, target: ArrayLike, name: str, group: Any) -> Array:
    groups = elements_or_name("nn.RotationHead.loss", group)
    return _rotation_loss(raw, target, name, *groups)


def pose_loss(
    raw: ArrayLike, target: ArrayLike, weight: ArrayLike, name: str, group: Any
) -> Array:
    groups = elements_or_name("nn.PoseHead.loss", group)
    return _pose_loss(raw, target, weight, name, *groups)
