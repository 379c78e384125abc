"""What the checker needs of a function, whichever library it is written in."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quatjax._api.host import Floats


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
    sizes: Floats
    """For each entry of the step, the magnitude of the numbers that it is added to."""
    eps: float
    """The precision in which `values` is computed."""
    is_narrow: bool
    """Whether the user's own input has less precision than float64."""

    @abc.abstractmethod
    def values(self, steps: Floats) -> Floats:
        """`(K, inputs)` steps to `(K, outputs)` results."""

    @abc.abstractmethod
    def derivatives(
        self, mode: str, directions: Sequence[Floats], mixing: Floats, narrow: bool
    ) -> Floats:
        """`(D, rows)` derivatives of `mixing @ result`, along one `(D, inputs)` per order.

        They are taken in float64, or in the user's own precision if `narrow`.
        """
