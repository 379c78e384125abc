"""One `<joint>` of a URDF file, checked by itself."""

import math
from typing import NamedTuple

from quatjax.io._fields import is_number, shown, with_decimal_points
from quatjax.io._text import FilePath, FormatError, format_error
from quatjax.io._xml import Element
from quatjax.kinematics._robot import Motion, Numbers

_MOTIONS: dict[str, Motion] = {
    "revolute": "turns",
    "continuous": "turns",
    "prismatic": "slides",
    "fixed": "fixed",
}
_LARGEST = 3e38  # finite in float32
XACRO = "this is an unexpanded xacro file: expand it first, with `xacro FILE > robot.urdf`"


class Mimic(NamedTuple):
    joint: str
    multiplier: float
    offset: float


class UrdfJoint(NamedTuple):
    name: str
    line: int
    parent: str
    child: str
    xyz: Numbers
    rpy: Numbers
    motion: Motion
    axis: Numbers = (0.0, 0.0, 0.0)
    limits: Numbers = (-math.inf, math.inf)
    mimic: Mimic | None = None


def text_in(path: FilePath, element: Element, attribute: str) -> str:
    text = element.attributes.get(attribute, "")
    if "${" in text or "$(" in text:
        raise format_error(path, element.line, f"{XACRO} (found {shown(text)})")
    return text


def name_in(path: FilePath, element: Element, attribute: str = "name") -> str:
    if not (name := text_in(path, element, attribute)):
        raise format_error(path, element.line, f"a <{element.tag}> has no `{attribute}`")
    return name


class _Tags:
    """Those directly inside a joint."""

    def __init__(self, path: FilePath, joint: Element) -> None:
        self._path, self._joint, self.name = path, joint, name_in(path, joint)

    def error(self, cause: str, at: Element | None = None) -> FormatError:
        line = (at or self._joint).line
        return format_error(self._path, line, f"joint {self.name!r} {cause}")

    def find(self, tag: str) -> Element | None:
        """The first, as ROS takes it."""
        return next((x for x in self._joint.children if x.tag == tag), None)

    def link(self, tag: str) -> str:
        if not (element := self.find(tag)):
            raise self.error(f"has no <{tag}>")
        return name_in(self._path, element, "link")

    def numbers(self, tag: str, attribute: str, *default: float) -> Numbers:
        element = self.find(tag)
        if not (element and (text := text_in(self._path, element, attribute).strip())):
            return default
        fields = with_decimal_points(text.replace("−", "-").replace(", ", " ").split())
        if len(fields) == len(default) and all(map(is_number, fields)):
            numbers = tuple(map(float, fields))
            if all(abs(x) <= (math.inf if tag == "limit" else _LARGEST) for x in numbers):
                return numbers
        wanted = "3 finite numbers" if default[1:] else "a finite number"
        cause = f"needs {wanted} in `{attribute}` of its <{tag}>, got {shown(text)}"
        raise self.error(cause, element)


def _axis(tags: _Tags) -> Numbers:
    axis = tags.numbers("axis", "xyz", 1.0, 0.0, 0.0)
    if not (length := math.hypot(*axis)):
        raise tags.error("moves, but its axis is zero", tags.find("axis"))
    return tuple(x / length for x in axis)


def _limits(tags: _Tags, kind: str) -> Numbers:
    if kind != "continuous" and tags.find("limit"):
        (lower,), (upper,) = (tags.numbers("limit", x, 0.0) for x in ("lower", "upper"))
        if lower <= upper:  # the other order is Bullet's way to say that there are none
            return lower, upper
    return -math.inf, math.inf


def _mimic(path: FilePath, tags: _Tags) -> Mimic | None:
    if not (element := tags.find("mimic")):
        return None
    numbers = tags.numbers("mimic", "multiplier", 1.0) + tags.numbers(
        "mimic", "offset", 0.0
    )
    return Mimic(name_in(path, element, "joint"), *numbers)


def joint_of(path: FilePath, element: Element) -> UrdfJoint:
    tags, kind = _Tags(path, element), text_in(path, element, "type").strip()
    if kind not in _MOTIONS:
        found = f"is of type {shown(kind)}" if kind else "has no type"
        advice = "; remove it, and compose the base's pose with those of the links"
        raise tags.error(
            f"{found}, and only revolute, continuous, prismatic and fixed joints are read"
            + advice * (kind in ("floating", "planar"))
        )
    xyz, rpy = (tags.numbers("origin", x, 0.0, 0.0, 0.0) for x in ("xyz", "rpy"))
    links = tags.link("parent"), tags.link("child")
    joint = UrdfJoint(tags.name, element.line, *links, xyz, rpy, _MOTIONS[kind])
    if kind == "fixed":  # exporters leave zero axes, limits and mimics on these
        return joint
    return joint._replace(
        axis=_axis(tags), limits=_limits(tags, kind), mimic=_mimic(path, tags)
    )
