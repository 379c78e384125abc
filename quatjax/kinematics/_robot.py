"""A robot: its names and limits, and the text that says where its links are."""

import dataclasses
import functools
import json
import sys
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from quatjax._api.host import Floats
from quatjax._backends.containers import known_to_jax, tell_jax

Numbers: TypeAlias = tuple[float, ...]
Motion: TypeAlias = Literal["fixed", "turns", "slides"]


class Link(NamedTuple):
    """A link, and the joint that it hangs from.

    Vectors are along the root's axes, for the robot *at home*: with all its angles 0.
    """

    name: str
    parent: int
    """Its place among the links; −1 for the root."""
    rotation: Numbers
    offset: Numbers
    """From the parent's origin to its own."""
    motion: Motion
    axis: Numbers
    source: int
    """The joint's value is `multiplier * angles[source]`, unless it is fixed."""
    multiplier: float


class Joint(NamedTuple):
    """One that moves on its own."""

    name: str
    lower: float
    upper: float


class Anatomy(NamedTuple):
    name: str
    links: Sequence[Link]
    joints: Sequence[Joint]

    def description(self) -> str:
        """Pickles hold this text, so `anatomy_of` must always be able to read it."""
        return json.dumps(self, separators=(",", ":"))


@functools.lru_cache(64)
def anatomy_of(description: str) -> Anatomy:
    name, links, joints = json.loads(description)
    return Anatomy(
        name,
        [Link._make(tuple(x) if isinstance(x, list) else x for x in row) for row in links],
        [Joint(*row) for row in joints],
    )


@known_to_jax
@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Robot:
    """A tree of links and joints, as `io.read_urdf` gives it. It cannot be changed.

    It is static to `jax.jit`, so it may be an argument. Two that were read from the same
    text are equal, and share their compiled code.

    Attributes:
        name: The robot's own.
        links: The names of its L links, in the file's order.
        joints: The names of the n joints that move on their own, in the file's order:
            revolute, continuous and prismatic ones, and none that mimics another.
        parents: For each link, the place of its parent in `links`; −1 for the root.
    """

    name: str = dataclasses.field(compare=False)
    links: tuple[str, ...] = dataclasses.field(compare=False)
    joints: tuple[str, ...] = dataclasses.field(compare=False)
    parents: tuple[int, ...] = dataclasses.field(compare=False)
    _lower: Numbers = dataclasses.field(compare=False)
    _upper: Numbers = dataclasses.field(compare=False)
    _description: str
    """All of it. As a string it is quick to hash, and any cache or graph can hold it."""

    def __init__(self, _description: str, /) -> None:
        self.__setstate__(_description)

    def __getstate__(self) -> str:
        return self._description

    def __setstate__(self, description: str) -> None:
        name, links, joints = anatomy_of(description)
        vars(self).update(
            name=name,
            links=tuple(x.name for x in links),
            joints=tuple(x.name for x in joints),
            parents=tuple(x.parent for x in links),
            _lower=tuple(x.lower for x in joints),
            _upper=tuple(x.upper for x in joints),
            _description=sys.intern(description),
        )
        tell_jax()

    @property
    def lower(self) -> Floats:
        """The `(n,)` least joint values, in float64; −∞ for a continuous joint."""
        return np.array(self._lower, np.float64)

    @property
    def upper(self) -> Floats:
        """The `(n,)` greatest joint values, in float64; ∞ for a continuous joint."""
        return np.array(self._upper, np.float64)

    def __repr__(self) -> str:
        return f"<Robot {self.name!r}: {len(self.links)} links, {len(self.joints)} joints>"


def description_of(function: str, robot: Any) -> str:
    if not isinstance(robot, Robot):
        raise TypeError(
            f"{function}: `robot` must be a Robot from io.read_urdf, got a "
            f"{type(robot).__name__}"
        )
    return robot._description
