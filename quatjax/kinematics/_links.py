"""Where a robot's links are, and how fast they move."""

from quatjax._api.arguments import Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._backends import Array, xp
from quatjax._numerics.components import epsilon
from quatjax.kinematics import _rolled, _unrolled
from quatjax.kinematics._linkage import Linkage, chain, whole
from quatjax.kinematics._robot import Robot, description_of

_ANGLES = Argument(("n",))
_MOST_UNROLLED = 12  # joints in a chain, for XLA and Inductor, which are slow to compile


def _require_joints(function: str, angles: Array, linkage: Linkage) -> None:
    if angles.shape[-1] != linkage.joint_count:
        raise ValueError(
            f"{function}: `angles` must have shape (..., {linkage.joint_count}), with a "
            f"value for each of `robot.joints`, got {angles.shape[-1]} along the last axis"
        )


def _is_unrolled(angles: Array, linkage: Linkage) -> bool:
    is_short = len(linkage.ends) == 1 and len(linkage.moving) <= _MOST_UNROLLED
    return xp.COMPILES_LOOPS and (is_short or xp.fuses(angles))


@array_function("kinematics.link_poses", angles=_ANGLES)
def poses(angles: ArrayLike, description: str, link: str | None) -> Array:
    name, x = "kinematics.link_poses", xp.asarray(angles)
    if link is None:
        linkage = whole(description, epsilon(x))
    else:
        linkage = chain(name, description, link, epsilon(x))
    _require_joints(name, x, linkage)
    way = _unrolled if _is_unrolled(x, linkage) else _rolled
    result: Array = (way.poses if link is None else way.pose)(x, linkage)
    return result


@array_function("kinematics.link_jacobian", angles=_ANGLES)
def jacobian(angles: ArrayLike, description: str, link: str) -> Array:
    name, x = "kinematics.link_jacobian", xp.asarray(angles)
    linkage = chain(name, description, link, epsilon(x))
    _require_joints(name, x, linkage)
    if not linkage.joint_count:
        return xp.broadcast_to(x[..., None, :], (*x.shape[:-1], 6, 0))
    result: Array = (_unrolled if _is_unrolled(x, linkage) else _rolled).jacobian(
        x, linkage
    )
    return result


def link_poses(robot: Robot, angles: ArrayLike, link: str | None = None) -> Array:
    """Forward kinematics: the `(..., L, 7)` poses of `robot.links` in the root's frame.

    `angles` is `(..., n)`, a value for each of `robot.joints`: full radians, or a length
    for a prismatic joint. They are not held to the limits. With a link's name the result
    is its `(..., 7)` pose alone, from its own chain only. The quaternions are continuous
    in the angles. A NaN spoils the links that its joint moves.

    Examples:
        >>> robot = qj.io.read_urdf("arm.urdf")
        >>> print(qj.kinematics.link_poses(robot, [0.5], "hand")[4:])
        [0.8776 0.4794 0.    ]
    """
    return poses(angles, description_of("kinematics.link_poses", robot), link)


def link_jacobian(robot: Robot, angles: ArrayLike, link: str) -> Array:
    """The `(..., 6, n)` map from the rates of `robot.joints` to the velocity of a link.

    The first three rows are the velocity of the link's origin, and the others its angular
    velocity in full radians, both in the root's frame. `angles` is as for `link_poses`.
    A joint's column includes the joints that mimic it, and is zero if none moves the link.

    Examples:
        >>> robot = qj.io.read_urdf("arm.urdf")
        >>> print(qj.kinematics.link_jacobian(robot, [0.0], "hand")[:, 0])
        [0. 1. 0. 0. 0. 1.]
    """
    return jacobian(angles, description_of("kinematics.link_jacobian", robot), link)
