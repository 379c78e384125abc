"""Where a robot's links are, and how fast they move."""

from typing import Any

from quatjax._api.arguments import Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._backends import Array, xp
from quatjax._numerics.components import epsilon
from quatjax.kinematics import _rolled, _unrolled
from quatjax.kinematics._linkage import Linkage, chain, whole
from quatjax.kinematics._robot import Robot, description_of

_ANGLES = Argument(("n",))
_MOST_FOR_XLA = 16  # joints in an unrolled chain, which runs faster and compiles longer


def _require_joints(function: str, angles: Array, linkage: Linkage) -> None:
    if angles.shape[-1] != linkage.joint_count:
        raise ValueError(
            f"{function}: `angles` must have shape (..., {linkage.joint_count}), with a "
            f"value for each of `robot.joints`, got {angles.shape[-1]} along the last axis"
        )


def _way(angles: Array, *, suits_xla: bool = False) -> Any:
    """Our own compiler takes any linkage unrolled, and PyTorch's operators take none."""
    return _unrolled if xp.COMPILES_LOOPS and (suits_xla or xp.fuses(angles)) else _rolled


@array_function("kinematics.link_poses", angles=_ANGLES)
def link_poses_of(angles: ArrayLike, description: str, link: str | None) -> Array:
    name, x = "kinematics.link_poses", xp.asarray(angles)
    if link is None:
        linkage = whole(description, epsilon(x))
    else:
        linkage = chain(name, description, link, epsilon(x))
    _require_joints(name, x, linkage)
    way = _way(x, suits_xla=link is not None and len(linkage.moving) <= _MOST_FOR_XLA)
    result: Array = (way.poses if link is None else way.pose)(x, linkage)
    return result


@array_function("kinematics.link_jacobian", angles=_ANGLES)
def link_jacobian_of(angles: ArrayLike, description: str, link: str) -> Array:
    name, x = "kinematics.link_jacobian", xp.asarray(angles)
    linkage = chain(name, description, link, epsilon(x))
    _require_joints(name, x, linkage)
    if not linkage.joint_count:
        return xp.broadcast_to(x[..., None, :], (*x.shape[:-1], 6, 0))
    result: Array = _way(x).jacobian(x, linkage)
    return result


def link_poses(robot: Robot, angles: ArrayLike, link: str | None = None) -> Array:
    """Forward kinematics: the `(..., L, 7)` poses of `robot.links` in the root's frame.

    `angles` is `(..., n)`, a value for each of `robot.joints`: full radians, or a length
    for a prismatic joint. They are not held to the limits. With a link's name the result
    is its `(..., 7)` pose alone, from its own chain only. The quaternions are continuous
    in the angles. A NaN spoils the links that its joint moves.

    Examples:
        >>> _ = Path("wheel.urdf").write_text('''<robot>
        ...   <link name="car"/> <link name="wheel"/>
        ...   <joint name="axle" type="continuous">
        ...     <parent link="car"/> <child link="wheel"/> <origin xyz="0 2 0"/>
        ...   </joint></robot>''')
        >>> robot = qj.io.read_urdf("wheel.urdf")
        >>> print(qj.kinematics.link_poses(robot, [0.5], "wheel"))
        [0.9689 0.2474 0.     0.     0.     2.     0.    ]
    """
    return link_poses_of(angles, description_of("kinematics.link_poses", robot), link)


def link_jacobian(robot: Robot, angles: ArrayLike, link: str) -> Array:
    """The `(..., 6, n)` map from the rates of `robot.joints` to the velocity of a link.

    The first three rows are the velocity of the link's origin, and the others its angular
    velocity in full radians, both in the root's frame. `angles` is as for `link_poses`.
    A joint's column includes the joints that mimic it, and is zero if none moves the link.

    Examples:
        >>> _ = Path("lift.urdf").write_text('''<robot>
        ...   <link name="shaft"/> <link name="cabin"/>
        ...   <joint name="rope" type="prismatic">
        ...     <parent link="shaft"/> <child link="cabin"/> <axis xyz="0 0 1"/>
        ...   </joint></robot>''')
        >>> robot = qj.io.read_urdf("lift.urdf")
        >>> print(qj.kinematics.link_jacobian(robot, [3.0], "cabin")[:, 0])
        [0. 0. 1. 0. 0. 0.]
    """
    return link_jacobian_of(angles, description_of("kinematics.link_jacobian", robot), link)
