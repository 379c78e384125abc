"""Where a loop finds the elements of its operands."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Shape = tuple[int, ...]


class Signature(NamedTuple):
    """The shape of one element of each operand of a loop.

    A listing's inputs and outputs are their components, row by row and one after another.
    """

    inputs: tuple[Shape, ...]
    outputs: tuple[Shape, ...]

    @property
    def sizes(self) -> list[int]:
        """How many numbers each input holds, and then each output."""
        return list(map(math.prod, self.inputs + self.outputs))


def components(shapes: Iterable[Shape]) -> list[tuple[int, int]]:
    """For each component, which operand it belongs to, and its place in that."""
    return [(k, i) for k, shape in enumerate(shapes) for i in range(math.prod(shape))]


def for_components(flags: Sequence[bool], shapes: Iterable[Shape]) -> tuple[bool, ...]:
    """From a flag for each operand."""
    return tuple(flags[k] for k, _ in components(shapes))


def for_operands(flags: Iterable[bool], shapes: Iterable[Shape]) -> tuple[bool, ...]:
    """For each operand, whether any of its components has its flag set."""
    rest = iter(flags)
    return tuple(True in list(itertools.islice(rest, math.prod(x))) for x in shapes)


class Layout(NamedTuple):
    """A tensor's shape and strides, whose last `element_rank` axes are one element."""

    shape: Shape
    strides: Shape
    element_rank: int

    @classmethod
    def contiguous(cls, batch: Shape, element: Shape) -> "Layout":
        shape = (*batch, *element)
        strides = tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return cls(shape, strides, len(element))

    @property
    def batch(self) -> Shape:
        return self.shape[: len(self.shape) - self.element_rank]

    @property
    def element(self) -> Shape:
        return self.shape[len(self.shape) - self.element_rank :]

    def unexpanded(self) -> "Layout":
        """With size 1 on each batch axis along which it repeats itself."""
        pairs = zip(self.batch, self.strides, strict=False)
        batch = [size if stride else min(size, 1) for size, stride in pairs]
        return self._replace(shape=(*batch, *self.element))

    def offsets(self) -> list[int]:
        """Of each component, from the start of its element."""
        offsets = [0]
        for size, stride in zip(self.element, self.strides[len(self.batch) :], strict=True):
            offsets = [offset + k * stride for offset in offsets for k in range(size)]
        return offsets

    def strides_over(self, batch: Shape) -> list[int]:
        """Those that broadcast it to `batch`."""
        pairs = zip(self.batch, self.strides, strict=False)
        own = [stride if size > 1 else 0 for size, stride in pairs]
        return [0] * (len(batch) - len(own)) + own


def shared_axes(layouts: Sequence[Layout], batch: Shape) -> list[tuple[int, ...]]:
    """For each axis of `batch` from the innermost out, its extent and then each stride.

    Axes that all layouts can walk as one are merged, and there is always one.
    """
    axes: list[tuple[int, ...]] = []
    for axis in reversed(
        list(zip(batch, *(x.strides_over(batch) for x in layouts), strict=True))
    ):
        if axes and axis[1:] == tuple(axes[-1][0] * stride for stride in axes[-1][1:]):
            axes[-1] = axes[-1][0] * axis[0], *axes[-1][1:]
        elif axis[0] > 1:
            axes.append(axis)
    return axes or [(1, *[0] * len(layouts))]
