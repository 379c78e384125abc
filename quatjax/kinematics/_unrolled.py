"""A linkage as straight arithmetic, joint by joint, which a compiler makes one loop of."""

from collections.abc import Sequence
from typing import NamedTuple

from quatjax._api.layout import join, join_matrix, split
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import turned
from quatjax._geometry.so3.algebra import product, spatial_tangent
from quatjax._numerics.components import cross, quaternion, transposed
from quatjax._numerics.entries import entries, entry, plus_arrays
from quatjax.kinematics._linkage import Linkage
from quatjax.kinematics._robot import Link


class _Frame(NamedTuple):
    q: Vector
    t: Vector
    void: Array
    """0, or NaN if the value of a joint above it is not finite."""


def _frames(
    values: Sequence[Array], moving: Sequence[Link], zero: Array, *, in_pieces: bool = False
) -> list[_Frame]:
    """The ground's, and each moving joint's.

    XLA takes exponential time over a chain's derivatives, unless it gets them `in_pieces`.
    """
    frames = [_Frame(entries((1, 0, 0, 0)), entries((0, 0, 0)), zero)]
    for joint, x in zip(moving, values, strict=True):
        q, t, void = above = frames[joint.parent]
        if in_pieces and joint.parent and joint.parent % 2 == 0:
            q, t = entries(split(xp.barrier(join(_as_pose(above))))).cut(4)
        axis, offset = entries(joint.axis), entries(joint.offset)
        if joint.motion == "slides":
            t = t + turned(q, offset + axis * (entry(x) * joint.multiplier))
        else:
            half = x * (joint.multiplier / 2)
            t = t + turned(q, offset)
            q = product(q, quaternion(entry(xp.cos(half)), axis * entry(xp.sin(half))))
        frames.append(_Frame(q, t, void + 0 * x if joint.parent else 0 * x))
    return frames


def _of_end(frames: Sequence[_Frame], end: Link) -> _Frame:
    q, t, void = frames[end.parent]
    return _Frame(
        product(q, entries(end.rotation)), t + turned(q, entries(end.offset)), void
    )


def _as_pose(frame: _Frame) -> Vector:
    return plus_arrays(frame.q.followed_by(frame.t), frame.void)


def _twists(frames: Sequence[_Frame], moving: Sequence[Link], tip: _Frame) -> list[Vector]:
    """The tip's velocity and angular velocity, for a unit rate of each joint's source."""
    twists = []
    for joint, frame in zip(moving, frames[1:], strict=True):
        axis = turned(frames[joint.parent].q, entries(joint.axis)) * joint.multiplier
        if joint.motion == "slides":
            twists.append(axis.followed_by(entries((0, 0, 0))))
        else:
            twists.append(cross(axis, tip.t - frame.t).followed_by(axis))
    return twists


@Need.SPEED.with_static_last
def _tip(values: Vector, chain: Linkage) -> Vector:
    frames = _frames(list(values), chain.moving, values[0])
    return _as_pose(_of_end(frames, *chain.ends))


@_tip.defjvp
def _tip_jvp(
    chain: Linkage, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    # The joints' twists add up, so no tangent need be carried along the chain.
    (values,), (changes,) = primals, tangents
    frames = _frames(list(values), chain.moving, values[0])
    tip = _of_end(frames, *chain.ends)
    shift, turn = entries(changes).combination(_twists(frames, chain.moving, tip)).cut(3)
    change = spatial_tangent(tip.q * 0.5, turn).followed_by(shift)
    return _as_pose(tip), plus_arrays(change, changes[0] * tip.void)


def _inputs(angles: Array, linkage: Linkage) -> tuple[list[Array], Array]:
    """Each moving joint's source, and a zero for each element of the batch."""
    if not linkage.joint_count:
        return [], xp.broadcast_to(xp.constant(0.0, angles), angles.shape[:-1])
    parts = split(angles)
    # As a function of the angles, it gives a link that never moves a gradient of zero.
    zero = xp.where(parts[0] < parts[0], parts[0], 0)
    return [parts[x.source] for x in linkage.moving], zero


def pose(angles: Array, chain: Linkage) -> Array:
    values, zero = _inputs(angles, chain)
    if values and xp.fuses(angles):
        return join(_tip(Vector(values), chain))
    frames = _frames(values, chain.moving, zero, in_pieces=True)  # XLA is slow on the rule
    return join(_as_pose(_of_end(frames, *chain.ends)))


def poses(angles: Array, linkage: Linkage) -> Array:
    values, zero = _inputs(angles, linkage)
    frames = _frames(values, linkage.moving, zero)
    return join_matrix(_as_pose(_of_end(frames, end)) for end in linkage.ends)


def jacobian(angles: Array, chain: Linkage) -> Array:
    values, zero = _inputs(angles, chain)
    frames = _frames(values, chain.moving, zero)
    tip = _of_end(frames, *chain.ends)
    columns = [entries((0,) * 6)] * chain.joint_count
    for joint, twist in zip(chain.moving, _twists(frames, chain.moving, tip), strict=True):
        columns[joint.source] += twist
    return join_matrix(transposed([plus_arrays(x, tip.void) for x in columns]))
