"""All that markers, optimizers, the checker and PyTorch's parameters know of a group."""

import dataclasses
from collections.abc import Callable

from quatjax._backends import Array
from quatjax._ground.inputs import Argument, ArrayLike

_Binary = Callable[[ArrayLike, ArrayLike], Array]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Group:
    """An element holds a rotation, a translation and scales, in that order.

    A step of `retract` starts with its translation part.
    """

    element: Argument
    turn: int
    """How many numbers hold the rotation. Any positive multiple of them means the same."""
    shift: int = 0
    """How many hold the translation. Those after it are positive scales."""
    steps: int
    """The size of a step."""
    compose: _Binary
    inverse: Callable[[ArrayLike], Array]
    apply: _Binary
    retract: _Binary
    difference: _Binary
    nudge: Callable[[Array, Array], Array]
    """`retract` to first order. At a minimum all such charts have one Hessian, and this one
    is quick to compile."""
