"""All that curves, means, markers, solvers and the checker know of a group."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

from quatjax._api.arguments import Argument, ArrayLike
from quatjax._api.layout import join, split
from quatjax._backends import Array
from quatjax._backends.vector import Vector

_Binary = Callable[[ArrayLike, ArrayLike], Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Group:
    """An element holds a rotation, a translation and scales, in that order.

    A step of `retract` starts with its translation part.
    """

    element: Argument
    rotation_size: int
    """How many numbers hold the rotation. Any positive multiple of them means the same."""
    translation_size: int = 0
    """How many hold the translation. Those after it are positive scales."""
    tangent_size: int
    """How many hold a step."""
    compose: _Binary
    inverse: Callable[[ArrayLike], Array]
    apply: _Binary
    retract: _Binary
    difference: _Binary
    nudge: Callable[[Array, Array], Array]
    """`retract` to first order. At a minimum all such charts have one Hessian, and this one
    is quick to compile."""

    def step_between(self, a: Vector, b: Vector) -> Vector:
        """`difference` on components, in the units that `stepped` takes."""
        return split(self.difference(join(a), join(b)))

    def stepped(self, x: Vector, step: Vector) -> Vector:
        """`retract` on components, for an element whose rotation is unit."""
        return split(self.retract(join(x), join(step)))

    def with_turn(self, function: Callable[[Vector], Vector], x: Vector) -> Vector:
        """An element, with a function applied to its rotation."""
        if not self.translation_size:
            return function(x)
        turn, rest = x.cut(self.rotation_size)
        return function(turn).followed_by(rest)

    def reach(self, x: Any, xp: Any) -> Any:
        """Rounding moves elements by about epsilon times this step. `xp` is like NumPy."""
        end = self.rotation_size + self.translation_size
        far = abs(x[..., self.rotation_size : end]).sum(-1) / x[..., end:].prod(-1)
        others = [xp.ones_like(far)] * (self.tangent_size - self.translation_size)
        return xp.stack([far] * self.translation_size + others, -1)

    def is_subgroup(self, free: Any) -> Any:
        """Whether steps with only these `(..., steps)` components lead to no other.

        Two turns make the third, and a turn takes a shift across it to the other one.
        """
        if self.rotation_size == 2:
            return ~free[..., 2] | (free[..., 0] == free[..., 1])
        turns = free[..., self.translation_size : self.translation_size + 3]
        shifts = free[..., :3]  # with no translation the turns again, which serves too
        is_open = [
            turns[..., k] & (x[..., k - 1] != x[..., k - 2])
            for k in range(3)
            for x in (turns, shifts)
        ]
        return ~functools.reduce(operator.or_, is_open)
