"""Forward kinematics and its inverse, for all joints of a forest at once.

Inside, the joints run along axis 0, so that a gather moves whole rows of the batch. Row 0
is the ground: an identity that is the parent of every root, and its own.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._api.arguments import Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.masking import masked, masked_tangent, masks_itself
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import (
    compose,
    join_pose,
    relative_motion,
    split_pose,
    void_without_rotation,
)
from quatjax._geometry.so3 import geodesics
from quatjax._geometry.so3.action import turned
from quatjax._geometry.so3.algebra import (
    body_part,
    multiply,
    normalize,
    product,
    spatial_tangent,
)
from quatjax._numerics.lengths import unit
from quatjax.kinematics._forest import (
    Parents,
    from_the_roots,
    grounded,
    jumps,
    parents_as_numbers,
)

_JOINT = Argument(((4, 7),))
_JOINTS = Argument(("J", (4, 7)), place=np.s_[..., 4:])
# A fused call's fixed cost buys about so many products of a round. Beyond that, a call for
# each joint is quicker than the rounds, which repeat work.
_PRODUCTS_A_CALL = 1500


def _along_paths(
    combine: Callable[[Vector, Vector], Vector], x: Vector, parents: Parents
) -> Vector:
    """Each row combined with all its ancestors. A round doubles the reach of each."""
    for up in jumps(parents):
        x = combine(*x.with_rows(up))
    return x


def _path_sums(x: Vector, parents: Parents) -> Vector:
    return _along_paths(operator.add, x, parents)


@Need.SPEED.with_static_last
def _path_products(factors: Vector, parents: Parents) -> Vector:
    """Of unit factors."""
    return masked(unit, _along_paths(functools.partial(masked, product), factors, parents))


@_path_products.defjvp
def _path_products_jvp(
    parents: Parents, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    # A joint's step turns all that hangs from it alike, so spatial steps simply add up.
    (factors,), (changes,) = primals, tangents
    q = _path_products(factors, parents)
    steps = masked_tangent(lambda x: turned(q, body_part(factors, x)), changes)
    return q, masked_tangent(lambda x: spatial_tangent(q, x), _path_sums(steps, parents))


def _to_world(local: Array, parents: Parents) -> Array:
    if local.shape[-1] == 4:
        return join(_path_products(masked(unit, split(local)), parents))
    turns, offsets = split_pose(local)
    above, q = _path_products(masked(unit, turns), parents).with_rows(parents)
    bones = masked(turned, above, offsets)
    return masked(_as_poses, q, _path_sums(bones, parents))


def _as_poses(q: Vector, t: Vector) -> Array:
    return join_pose(void_without_rotation(q, t))


@array_function("kinematics.relative", above=_JOINT, world=_JOINT)
def _seen_from(above: ArrayLike, world: ArrayLike) -> Array:
    if xp.asarray(world).shape[-1] == 4:
        return join(unit(geodesics.relative(split(above), split(world))))
    q, t = relative_motion(split_pose(above), split_pose(world))
    return _as_poses(unit(q), t)


def _to_local(world: Array, parents: Parents) -> Array:
    return _seen_from(xp.rows_at(world, parents), world)


def _to_world_by_calls(local: Array, parents: Parents) -> Array:
    """By fused calls that serve any tree. One loop for each would be slow to compile."""
    is_rotation, rounds = local.shape[-1] == 4, jumps(parents) or (parents,)
    combine, world = (multiply, normalize(local)) if is_rotation else (compose, local)
    calls_are_free = xp.COMPILES_LOOPS  # then they all join one loop
    if not calls_are_free and math.prod(local.shape[1:-1]) * len(rounds) < _PRODUCTS_A_CALL:
        for up in rounds:
            world = combine(xp.rows_at(world, up), world)
    else:
        joints = list(xp.unstack(world))
        for joint in from_the_roots(parents):
            joints[joint] = combine(joints[parents[joint]], joints[joint])
        world = xp.stack(joints, 0)
    return normalize(world) if is_rotation else world


def _on_rows(
    function: str, kernel: Callable[[Array, Parents], Array], x: ArrayLike, parents: Parents
) -> Array:
    rows = xp.moveaxis(xp.asarray(x), -2, 0)
    identity = (1,) + (0,) * (rows.shape[-1] - 1)
    ground = xp.zeros_like(rows[:1]) + xp.constant(identity, rows).reshape(
        *[1] * (rows.ndim - 1), -1
    )
    links = grounded(function, parents, rows.shape[0])
    result = kernel(xp.barrier(xp.concatenate([ground, rows])), links) if parents else rows
    return xp.copied(xp.moveaxis(xp.barrier(result)[1:], 0, -2))


@array_function("kinematics.forward", local=_JOINTS)
@masks_itself
def _forward(local: ArrayLike, parents: Parents) -> Array:
    kernel = _to_world_by_calls if xp.fuses(xp.asarray(local)) else _to_world
    return _on_rows("kinematics.forward", kernel, local, parents)


@array_function("kinematics.relative", world=_JOINTS)
@masks_itself
def _relative(world: ArrayLike, parents: Parents) -> Array:
    return _on_rows("kinematics.relative", _to_local, world, parents)


def forward(local: ArrayLike, parents: Sequence[int] | ArrayLike) -> Array:
    """Forward kinematics: `world[j] = world[parents[j]] · local[j]`, at unit length.

    `local` is `(..., J, 7)` poses or `(..., J, 4)` quaternions, and so is the result.
    `parents` is J integers that are known when the call is traced, in any order, with −1
    for each root. A cycle, or a parent out of range, is a `ValueError`. The program grows
    with the logarithm of the tree's depth. A NaN spoils only the joints below it.

    Examples:
        >>> elbow = [1, 0, 0, 1, 1, 0, 0]  # one along x, then a quarter turn
        >>> print(qj.kinematics.forward([elbow] * 3, [-1, 0, 1])[:, 4:6])
        [[1. 0.]
         [1. 1.]
         [0. 1.]]
    """
    return _forward(local, parents_as_numbers("kinematics.forward", parents))


def relative(world: ArrayLike, parents: Sequence[int] | ArrayLike) -> Array:
    """Each joint as its parent sees it, at unit length. It undoes `forward`.

    `world` is `(..., J, 7)` poses or `(..., J, 4)` quaternions, and so is the result.
    `parents` is as for `forward`.

    Examples:
        >>> print(qj.kinematics.relative([[1, 0, 0, 1], [0, 0, 0, 1]], [-1, 0])[1])
        [0.7071 0.     0.     0.7071]
    """
    return _relative(world, parents_as_numbers("kinematics.relative", parents))
