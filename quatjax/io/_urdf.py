"""Robots in URDF: the tree of links and joints, and where each link is at home."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from quatjax.io._other_formats import naming_the_right_reader
from quatjax.io._text import FilePath, format_error
from quatjax.io._urdf_joints import XACRO, Mimic, UrdfJoint, joint_of, name_in
from quatjax.io._xml import Element, read_xml
from quatjax.kinematics._forest import Parents, jumps
from quatjax.kinematics._robot import Anatomy, Joint, Link, Robot

_NO_JOINT = UrdfJoint("", 0, "", "", (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), "fixed")


def read_urdf(path: FilePath) -> Robot:
    """Read a robot's links and joints, for `kinematics.link_poses` and `link_jacobian`.

    Meshes, inertias and simulators' tags are passed over, and no other file is opened.

    Raises:
        FormatError: If the file is broken or is unexpanded xacro, a link is missing, the
            links are not one tree, or a joint is floating or planar.

    Examples:
        >>> _ = Path("door.urdf").write_text('''
        ... <robot name="door">
        ...   <link name="frame"/> <link name="leaf"/>
        ...   <joint name="hinge" type="revolute">
        ...     <parent link="frame"/> <child link="leaf"/>
        ...     <axis xyz="0 0 1"/> <limit lower="0" upper="2"/>
        ...   </joint>
        ... </robot>''')
        >>> door = qj.io.read_urdf("door.urdf")
        >>> print(door.links, door.joints, door.lower, door.upper)
        ('frame', 'leaf') ('hinge',) [0.] [2.]
    """
    with naming_the_right_reader(path, "read_urdf"):
        robot = read_xml(path)
    _require_urdf(path, robot)
    links = _by_name(path, robot, "link")
    joints = {k: joint_of(path, x) for k, x in _by_name(path, robot, "joint").items()}
    if not links:
        raise format_error(path, robot.line, "the robot has no <link>")
    mounts = _mounts(path, links, joints)
    rows = _rows_of_parents(path, links, mounts)
    free = [x for x in joints.values() if x.motion != "fixed" and not x.mimic]
    sources = {x.name: k for k, x in enumerate(free)}
    anatomy = Anatomy(
        robot.attributes.get("name", ""),
        list(_at_home(list(links), rows, _resolved(path, mounts, joints), sources)),
        [Joint(x.name, *x.limits) for x in free],
    )
    return Robot(anatomy.description())


def _require_urdf(path: FilePath, robot: Element) -> None:
    if robot.tag != "robot":
        other = {"sdf": "SDF", "mujoco": "MJCF"}.get(robot.tag)
        cause = f"a URDF file starts with <robot>, got <{robot.tag}>"
        raise format_error(path, robot.line, cause + f": this is {other}" * bool(other))
    # Elsewhere, as in a mesh's name or a simulator's tags, xacro changes no pose.
    joints = (x for x in robot.children if x.tag == "joint")
    for element in (*robot.children, *(x for joint in joints for x in joint.children)):
        if element.tag.startswith("xacro:"):
            raise format_error(path, element.line, f"{XACRO} (found <{element.tag}>)")


def _by_name(path: FilePath, robot: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in (x for x in robot.children if x.tag == tag):
        name = name_in(path, element)
        if (first := found.setdefault(name, element)) is not element:
            cause = f"duplicate {tag} {name!r}: line {first.line} has that name too"
            raise format_error(path, element.line, cause)
    return found


def _mounts(
    path: FilePath, links: Mapping[str, Element], joints: Mapping[str, UrdfJoint]
) -> list[UrdfJoint]:
    """For each link, the joint that it hangs from."""
    found: dict[str, UrdfJoint] = {}
    for joint in joints.values():
        for role, name in (("parent", joint.parent), ("child", joint.child)):
            if name not in links:
                cause = f"the {role} of joint {joint.name!r} is a missing link, {name!r}"
                raise format_error(path, joint.line, cause)
        if (first := found.setdefault(joint.child, joint)) is not joint:
            raise format_error(
                path,
                joint.line,
                f"joint {joint.name!r} closes a loop: link {joint.child!r} already has a "
                f"parent, by joint {first.name!r}",
            )
    return [found.get(name, _NO_JOINT) for name in links]


def _rows_of_parents(
    path: FilePath, links: Mapping[str, Element], mounts: Sequence[UrdfJoint]
) -> Parents:
    """Of one tree, as `jumps` takes them: row 0 is the ground."""
    row_of = {name: row for row, name in enumerate(links, 1)}
    rows = (0, *(row_of.get(x.parent, 0) for x in mounts))
    if len(rounds := jumps(rows)) > len(rows).bit_length():
        joint = mounts[max(rounds[-1]) - 1]
        cause = (
            f"joint {joint.name!r} closes a loop: link {joint.child!r} hangs from itself"
        )
        raise format_error(path, joint.line, cause)
    root, *others = (k for k, x in zip(links, mounts, strict=True) if x is _NO_JOINT)
    if others:
        cause = f"links {root!r} and {others[0]!r} are both roots: no joints connect them"
        raise format_error(path, links[others[0]].line, cause)
    return rows


def _resolved(
    path: FilePath, mounts: Sequence[UrdfJoint], joints: Mapping[str, UrdfJoint]
) -> list[UrdfJoint]:
    """Each as a mimic of a joint that is none: of itself, if need be."""
    known = {k: Mimic(k, 1.0, 0.0) for k, x in joints.items() if not x.mimic}
    for joint in joints.values():
        pending: dict[str, Mimic] = {}
        while joint.mimic and joint.name not in known:
            pending[joint.name], source = joint.mimic, joint.mimic.joint
            if source not in joints:
                cause = f"joint {joint.name!r} mimics a missing joint, {source!r}"
                raise format_error(path, joint.line, cause)
            if source in pending:
                cause = f"joint {joint.name!r} mimics itself, through a loop of mimics"
                raise format_error(path, joint.line, cause)
            joint = joints[source]
        for name, (source, multiplier, offset) in reversed(pending.items()):
            first, factor, shift = known[source]
            known[name] = Mimic(first, multiplier * factor, multiplier * shift + offset)
    return [x._replace(mimic=known.get(x.name)) for x in mounts]


def _at_home(
    names: Sequence[str],
    rows: Parents,
    mounts: Sequence[UrdfJoint],
    sources: Mapping[str, int],
) -> Iterator[Link]:
    """A mimic's offset becomes part of its origin."""
    joints = _NO_JOINT, *mounts
    drives = [x.mimic or Mimic("", 0.0, 0.0) for x in joints]
    axes = np.array([x.axis for x in joints])
    moves = axes * [[x.offset] for x in drives]
    slides = np.array([[x.motion == "slides"] for x in joints])
    turns = Rotation.from_euler("xyz", [x.rpy for x in joints])
    offsets = turns.apply(moves * slides) + np.array([x.xyz for x in joints])
    turns = turns * Rotation.from_rotvec(moves * ~slides)
    for up in jumps(rows):
        turns = turns[list(up)] * turns
    q = turns.as_quat(scalar_first=True).tolist()
    offsets, axes = turns[list(rows)].apply(offsets).tolist(), turns.apply(axes).tolist()
    for row, name in enumerate(names, 1):
        source, multiplier = sources.get(drives[row].joint, -1), drives[row].multiplier
        motion = joints[row].motion if source >= 0 and multiplier else "fixed"
        yield Link(
            name, rows[row] - 1, q[row], offsets[row], motion, axes[row], source, multiplier
        )
