"""What the checker needs of a function, whichever library it is written in."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from quatjax._api.host import Floats
from quatjax.check._tape import Arrays, Tape

SINGLE, DOUBLE = 2.0**-23, 2.0**-52  # the precisions of float32 and float64
HALF, BRAIN = 2.0**-10, 2.0**-7  # those of float16 and bfloat16


class UnfitError(TypeError):
    """The arguments or the results hold nothing to differentiate."""


class Block(NamedTuple):
    """One array among the inputs or the results."""

    name: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def entry_name(blocks: Sequence[Block], index: int) -> str:
    """The name of one entry of the blocks laid end to end."""
    for block in blocks:
        if index < block.size:
            place = [int(k) for k in np.unravel_index(index, block.shape)]
            return block.name + (str(place) if place else "")
        index -= block.size
    raise IndexError(index)


class Subject(abc.ABC):
    """A function at one input, seen as a map from a flat step to a flat result."""

    modes: dict[int, tuple[str, ...]]
    """The ways to differentiate it, for each order."""
    inputs: list[Block]
    outputs: list[Block]
    point: Floats
    """The entries of the input, end to end."""
    sizes: Floats
    """For each entry of the step, the magnitude of the numbers that it is added to."""
    eps: float
    """The precision in which `values` is computed."""
    own_eps: float
    """The precision of the user's own input."""
    is_wide: bool
    """Whether the function is given float64, as it is unless it refuses."""
    _tape: Tape | None = None

    @property
    def is_widened(self) -> bool:
        """Whether it is given float64 in place of the user's narrower type."""
        return self.is_wide and self.own_eps > DOUBLE

    def _choose_precision(self, first_call: Callable[[], None]) -> None:
        """Float64, unless the function asserts float32 or cannot mix the two."""
        errors = []
        for is_wide in (True, False):
            self.is_wide = is_wide
            try:
                return first_call()
            except Exception as error:  # the user's function may raise anything
                errors.append(error)
        raise errors[self.own_eps > DOUBLE]  # the one that the user would get

    @abc.abstractmethod
    def at(self, point: Floats) -> Self:
        """The same function at another input. What has been compiled is shared."""

    def narrowed(self) -> Self:
        """The function in the user's own precision, or in float32 if that is float64."""
        narrow = copy.copy(self)
        narrow.is_wide, narrow.eps = False, max(self.eps, self.own_eps, SINGLE)
        return narrow

    def watched(self, tape: Tape) -> Self:
        """The function run operation by operation, each of which goes on the tape."""
        watched = copy.copy(self)
        watched._tape = tape
        return watched

    @abc.abstractmethod
    def of_another(self, f: Callable[..., Any], arguments: Arrays) -> "Subject":
        """Another function of this framework, with its input in the user's precision."""

    @abc.abstractmethod
    def values(self, steps: Floats) -> Floats:
        """`(K, inputs)` steps to `(K, outputs)` results."""

    @abc.abstractmethod
    def derivatives(
        self, mode: str, directions: Sequence[Floats], mixing: Floats
    ) -> Floats:
        """`(D, rows)` derivatives of `mixing @ result`, along a `(D, inputs)` an order."""
