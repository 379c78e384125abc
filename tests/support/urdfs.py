"""Made-up robots, and their poses as products of 4×4 matrices, without quatjax."""

from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation


def joint(name, parent, child, kind="continuous", inside=""):
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/>'
        f'<child link="{child}"/>{inside}</joint>'
    )


def urdf(links, *others):
    """With a line for each link, from line 2 on, and then one for each of the others."""
    lines = [*(f'<link name="{name}"/>' for name in links.split()), *others]
    return "\n".join(['<robot name="made up">', *lines, "</robot>"])


def placed(xyz, rpy, axis):
    return f'<origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>'


# A joint of each kind, in no order. Two branches start at `arm`.
CRANE = urdf(
    "tip arm base camera boom jib hook finger post",
    joint(
        *("curl", "hook", "finger", "revolute"),
        placed("0.1 0 0.2", "0.3 0 0", "0 -1 0")
        + '<mimic joint="follow" multiplier="0.5" offset="-0.2"/>',
    ),
    joint(
        *("reach", "boom", "jib", "prismatic"),
        placed("0 0.3 0", "0 0 1.5707963267948966", "0 3 4") + '<limit upper="0.5"/>',
    ),
    joint("slew", "post", "arm", "continuous", placed("0 0 0.4", "0 0 0", "0 0 2")),
    joint(
        "bolt", "base", "post", "fixed", placed("0.1 0 0", "0 0 3.141592653589793", "0 0 0")
    ),
    joint(
        *("luff", "arm", "boom", "revolute"),
        '<origin xyz="0 0.2 0.5"/><limit lower="-1" upper="2"/>',
    ),
    joint(
        *("follow", "jib", "hook", "revolute"),
        placed("0.6 0 -0.1", "0.2 -0.4 0.9", "1 2 -2")
        + '<mimic joint="luff" multiplier="-1.5" offset="0.3"/>',
    ),
    joint("glue", "finger", "tip", "fixed", placed("0 0.1 0.1", "1 2 3", "0 0 0")),
    joint("pan", "arm", "camera", "continuous", placed("0.2 0 0", "0 1 0", "0 1 0")),
    joint("spare", "base", "wheel", "continuous"),
    '<link name="wheel"/>',
)


def random_tree(rng, parents, kinds=("revolute", "continuous", "prismatic", "fixed")):
    """Link k + 1 hangs from `parents[k]`. The file lists them in any order."""
    lines = []
    for child, parent in enumerate(parents, 1):
        numbers = (" ".join(map(str, x)) for x in rng.normal(size=(3, 3)))
        lines.append(joint(f"j{child}", parent, child, rng.choice(kinds), placed(*numbers)))
    links = " ".join(map(str, rng.permutation(len(parents) + 1)))
    return urdf(links, *rng.permutation(lines))


def _numbers(element, tag, attribute, default):
    found = element.find(tag)
    return np.array(
        (default if found is None else found.get(attribute, default)).split(), float
    )


def matrices(text, angles):
    """The `(L, 4, 4)` poses for one set of angles."""
    root = ElementTree.fromstring(text)
    joints = {x.get("name"): x for x in root.findall("joint")}
    moving = {k: x for k, x in joints.items() if x.get("type") != "fixed"}
    free = [k for k, x in moving.items() if x.find("mimic") is None]
    values = dict(zip(free, angles, strict=True))

    def value(name):
        if name not in moving or (mimic := moving[name].find("mimic")) is None:
            return values.get(name, 0)
        factor, offset = float(mimic.get("multiplier", 1)), float(mimic.get("offset", 0))
        return factor * value(mimic.get("joint")) + offset

    def local(x):
        origin, motion = np.eye(4), np.eye(4)
        rpy, axis = (
            _numbers(x, "origin", "rpy", "0 0 0"),
            _numbers(x, "axis", "xyz", "1 0 0"),
        )
        origin[:3, :3] = Rotation.from_euler("ZYX", rpy[::-1]).as_matrix()
        origin[:3, 3] = _numbers(x, "origin", "xyz", "0 0 0")
        step = axis / (np.linalg.norm(axis) or 1) * value(x.get("name"))
        if x.get("type") == "prismatic":
            motion[:3, 3] = step
        else:
            motion[:3, :3] = Rotation.from_rotvec(step).as_matrix()
        return origin @ motion

    links, children = [x.get("name") for x in root.findall("link")], {}
    for x in joints.values():
        children.setdefault(x.find("parent").get("link"), []).append(x)
    order = [*set(links) - {x.find("child").get("link") for x in joints.values()}]
    world = {order[0]: np.eye(4)}
    for parent in order:
        for x in children.get(parent, ()):
            order.append(x.find("child").get("link"))
            world[order[-1]] = world[parent] @ local(x)
    return np.stack([world[name] for name in links])


def as_matrices(poses):
    poses = np.asarray(poses, float)
    m = np.tile(np.eye(4), (*poses.shape[:-1], 1, 1))
    turns = Rotation.from_quat(poses[..., :4].reshape(-1, 4), scalar_first=True)
    m[..., :3, :3], m[..., :3, 3] = (
        turns.as_matrix().reshape(m[..., :3, :3].shape),
        poses[..., 4:],
    )
    return m


def velocities(text, angles, rates, h=1e-6):
    """`(L, 6)`, by central differences of the matrices."""
    before, after = (matrices(text, angles + k * h * rates) for k in (-1, 1))
    turns = Rotation.from_matrix(after[:, :3, :3] @ before[:, :3, :3].mT).as_rotvec()
    return np.c_[after[:, :3, 3] - before[:, :3, 3], turns] / (2 * h)
