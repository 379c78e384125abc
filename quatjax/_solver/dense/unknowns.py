"""A problem's unknowns lie in one `(B, size)` array, and its steps in one `(B, n)`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

from quatjax._api.arguments import Argument
from quatjax._api.array_function import array_function
from quatjax._backends import Array, xp
from quatjax._geometry.group import Group


@functools.cache
def _fused_nudge(group: Group) -> Callable[[Array, Array], Array]:
    def nudge(x: Array, step: Array) -> Array:
        return group.nudge(x, step)

    rules = {"x": Argument(group.element.core), "step": Argument((group.tangent_size,))}
    return array_function("fit", **rules)(nudge)


@dataclasses.dataclass(frozen=True)
class Unknown:
    """Plain numbers, or elements of a group. `shape` is for one problem."""

    group: Group | None
    shape: tuple[int, ...]

    @property
    def step_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.group.tangent_size) if self.group else self.shape

    @property
    def has_peers(self) -> bool:
        """Whether several of its steps have one unit: plain numbers, or turns."""
        return sum(self.are_turns) > 1 if self.group else math.prod(self.shape) > 1

    @property
    def are_turns(self) -> tuple[bool, ...]:
        """For each number of a flattened step."""
        turns, size = self._turns, (self.step_shape or (1,))[-1]
        return tuple(k % size in turns for k in range(math.prod(self.step_shape)))

    @property
    def _turns(self) -> range:
        """In an element's step. Four numbers hold three turns, and two hold one."""
        if not self.group:
            return range(0)
        start = self.group.translation_size
        return range(start, start + self.group.rotation_size - 1)

    def moved(self, x: Array, step: Array) -> Array:
        if not self.group:
            return x + step
        return (_fused_nudge(self.group) if xp.fuses(x) else self.group.nudge)(x, step)

    def reach(self, x: Array) -> Array:
        """Rounding moves it by about epsilon times this step."""
        reach: Array = self.group.reach(x, xp) if self.group else abs(x)
        return reach

    def with_turns_alike(self, scales: Array) -> Array:
        """With the largest of an element's turns for each, as all are in radians.

        A turn that only rounding sees must not be scaled up to look like one that matters.
        """
        if not self.group:
            return scales
        start, stop = self._turns.start, self._turns.stop
        turns = scales[..., start:stop]
        turns = xp.broadcast_to(xp.amax(turns, -1, keepdims=True), turns.shape)
        return xp.concatenate([scales[..., :start], turns, scales[..., stop:]], -1)


def packed(parts: Iterable[Array]) -> Array:
    flat = [x.reshape(x.shape[0], math.prod(x.shape[1:])) for x in parts]
    return xp.concatenate(flat, 1) if len(flat) > 1 else flat[0]


def _unpacked(x: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [
        x[:, start:stop].reshape(x.shape[0], *shape)
        for shape, (start, stop) in zip(shapes, ends, strict=True)
    ]


class Unknowns(tuple[Unknown, ...]):
    @property
    def steps(self) -> int:
        return sum(math.prod(x.step_shape) for x in self)

    def parts(self, values: Array) -> list[Array]:
        return _unpacked(values, [x.shape for x in self])

    def step_parts(self, step: Array) -> list[Array]:
        return _unpacked(step, [x.step_shape for x in self])

    def moved(self, values: Array, step: Array) -> Array:
        rows = zip(self, self.parts(values), self.step_parts(step), strict=True)
        return packed(kind.moved(x, step) for kind, x, step in rows)

    def zero_step(self, values: Array) -> Array:
        return xp.broadcast_to(xp.zeros_like(values[:, :1]), (len(values), self.steps))

    def as_steps(self, gaps: Array, otherwise: float) -> Array:
        """The entries of the plain numbers in a step's places; `otherwise` in a group's."""
        return packed(
            xp.full_like(x[..., : kind.group.tangent_size], otherwise) if kind.group else x
            for kind, x in zip(self, self.parts(gaps), strict=True)
        )

    def reach(self, values: Array) -> Array:
        return packed(map(Unknown.reach, self, self.parts(values)))

    def with_turns_alike(self, scales: Array) -> Array:
        return packed(map(Unknown.with_turns_alike, self, self.step_parts(scales)))
