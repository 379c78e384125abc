"""A linkage as arrays with a row for each joint. It takes few operations at any size."""

from typing import Any

from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._geometry.se3 import compose, split_pose
from quatjax._geometry.so3.action import turned
from quatjax._numerics.components import cross, quaternion
from quatjax.kinematics._linkage import Linkage
from quatjax.kinematics._robot import Link
from quatjax.kinematics._trees import forward

_GROUND = Link("", -1, (1, 0, 0, 0), (0, 0, 0), "slides", (0, 0, 0), -1, 0)


def _table(rows: Any, angles: Array) -> Array:
    """Constants with a row for each joint, behind batch axes of size 1."""
    table = xp.constant(tuple(rows), angles)
    return table.reshape((*[1] * (angles.ndim - 1), *table.shape))


def _frames(angles: Array, linkage: Linkage) -> Array:
    """`(..., 1 + K, 7)`: the ground's, and each moving joint's."""
    joints = _GROUND, *linkage.moving
    padded = xp.concatenate([xp.zeros_like(angles.sum(-1, keepdims=True)), angles], -1)
    sources = xp.rows_at(padded, tuple(x.source + 1 for x in joints), angles.ndim - 1)
    rules = ((x.multiplier, x.motion == "slides") for x in joints)
    multiplier, slides = split(_table(rules, angles))
    axes, offsets = split(_table((x.axis + x.offset for x in joints), angles)).cut(3)
    values = sources * multiplier
    half = values * ((1 - slides) / 2)
    turns = quaternion(xp.cos(half), axes * xp.sin(half))
    local = join(turns.followed_by(offsets + axes * (values * slides)))
    return forward(local, [x.parent for x in joints])


def _of_ends(frames: Array, linkage: Linkage, angles: Array) -> Array:
    above = xp.rows_at(frames, tuple(x.parent for x in linkage.ends), angles.ndim - 1)
    return compose(above, _table((x.rotation + x.offset for x in linkage.ends), angles))


def poses(angles: Array, linkage: Linkage) -> Array:
    return _of_ends(_frames(angles, linkage), linkage, angles)


def pose(angles: Array, chain: Linkage) -> Array:
    return poses(angles, chain)[..., 0, :]


def _summed_by_source(twists: Array, chain: Linkage) -> Array:
    """From a column for the ground, which is zero, and one for each moving joint."""
    driven: list[list[int]] = [[] for _ in range(chain.joint_count)]
    for column, joint in enumerate(chain.moving, 1):
        driven[joint.source].append(column)
    most = max(1, *map(len, driven))
    places = tuple(k for own in driven for k in (*own, *[0] * (most - len(own))))
    gathered = xp.rows_at(twists, places, twists.ndim - 1)
    return gathered.reshape((*twists.shape[:-1], chain.joint_count, most)).sum(-1)


def jacobian(angles: Array, chain: Linkage) -> Array:
    joints, frames = (_GROUND, *chain.moving), _frames(angles, chain)
    (q, t), (_, tip) = split_pose(frames), split_pose(_of_ends(frames, chain, angles))
    rules = ((*x.axis, x.multiplier, x.motion == "slides") for x in joints)
    own_axes, (multiplier, slides) = split(_table(rules, angles)).cut(3)
    axes = turned(q, own_axes * multiplier)
    # The last term makes all of it NaN where the tip is.
    spin = axes * (1 - slides + 0 * tip[0])
    twists = (cross(spin, tip - t) + axes * slides).followed_by(spin)
    return _summed_by_source(xp.moveaxis(join(twists), -1, -2), chain)
