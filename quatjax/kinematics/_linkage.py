"""The part of a robot that some links hang from, with its fixed joints folded away.

Each moving joint has a frame at its link's origin, which at home is parallel to the root's.
So no constant rotation stands between two joints, and most axes have two zeros.
"""

import difflib
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from quatjax.kinematics._forest import from_the_roots
from quatjax.kinematics._robot import Link, Numbers, anatomy_of

_ROUNDING_OF_HOME = 1e-15  # what a few products of quarter turns leave in float64


class Linkage(NamedTuple):
    """A `parent` is 0 for the ground, or k + 1 for `moving[k]`, and offsets start there."""

    moving: tuple[Link, ...]
    """Each after its parent."""
    ends: tuple[Link, ...]
    """The links that are asked for, as fixed to those frames."""
    joint_count: int
    """The whole robot's."""


def _place_of(function: str, links: Sequence[Link], name: object) -> int:
    names = [x.name for x in links]
    if not isinstance(name, str):
        raise TypeError(f"{function}: `link` must be a link's name, got {name!r}")
    if name not in names:
        near = difflib.get_close_matches(name, names, cutoff=0)
        raise ValueError(
            f"{function}: `link` must be one of `robot.links`, got {name!r}; the nearest "
            f"names are {', '.join(map(repr, near))}"
        )
    return names.index(name)


def _without_dust(numbers: Numbers, epsilon: float) -> Numbers:
    """With 0 and ±1 for the entries that are those but for rounding, as cos(π/2) is."""
    least = max(epsilon / 4, _ROUNDING_OF_HOME) * max(map(abs, numbers))
    kept = (x if abs(x) > least else 0.0 for x in numbers)
    return tuple(float(round(x)) if abs(abs(x) - 1) <= least else x for x in kept)


def _folded(links: Sequence[Link], places: Sequence[int]) -> tuple[list[Link], list[Link]]:
    """The moving ones of links that each follow their parent, and all of them as ends."""
    moving: list[Link] = []
    ends: dict[int, Link] = {}
    for place in places:
        link = links[place]._replace(parent=0)
        if above := ends.get(links[place].parent):
            offset = tuple(map(operator.add, above.offset, link.offset))
            link = link._replace(parent=above.parent, offset=offset)
        if link.motion != "fixed":
            moving.append(link)
            link = link._replace(parent=len(moving), offset=(0.0, 0.0, 0.0), motion="fixed")
        ends[place] = link
    return moving, [ends[place] for place in sorted(places)]


def _for_type(links: Sequence[Link], epsilon: float) -> tuple[Link, ...]:
    return tuple(
        x._replace(
            rotation=_without_dust(x.rotation, epsilon),
            offset=_without_dust(x.offset, epsilon),
            axis=_without_dust(x.axis, epsilon),
        )
        for x in links
    )


@functools.lru_cache(256)
def whole(description: str, epsilon: float) -> Linkage:
    """For all links, in a float type with this rounding."""
    _, links, joints = anatomy_of(description)
    rows = from_the_roots((0, *(x.parent + 1 for x in links)))
    moving, ends = _folded(links, [row - 1 for row in rows])
    return Linkage(_for_type(moving, epsilon), _for_type(ends, epsilon), len(joints))


@functools.lru_cache(256)
def chain(function: str, description: str, name: str, epsilon: float) -> Linkage:
    """For one link."""
    _, links, joints = anatomy_of(description)
    places = [_place_of(function, links, name)]
    while (parent := links[places[-1]].parent) >= 0:
        places.append(parent)
    moving, ends = _folded(links, places[::-1])
    end = [x for x in ends if x.name == name]
    return Linkage(_for_type(moving, epsilon), _for_type(end, epsilon), len(joints))
