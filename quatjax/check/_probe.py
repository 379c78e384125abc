"""The directions in which one input is tried, and the subject's answers along them."""

import math

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.check._subject import Subject, entry_name

_MOST_AXES = 64  # larger inputs and results are checked in random combinations


class Probe:
    """It tries the axes, two random directions in each input, and two in all together."""

    def __init__(self, subject: Subject, *, whole: bool = False) -> None:
        """With `whole`, every input and output is checked singly however many there are."""
        self.subject, rng = subject, np.random.default_rng(0)
        count, outputs = len(subject.sizes), sum(block.size for block in subject.outputs)
        self.axes = count if whole or count <= _MOST_AXES else 0
        self._is_mixed = outputs > _MOST_AXES and not whole
        self.mixing = rng.normal(size=(16, outputs)) if self._is_mixed else np.eye(outputs)

        owners = np.repeat(np.arange(len(subject.inputs)), [b.size for b in subject.inputs])
        groups = np.repeat([*np.unique(owners), -1], 2)
        shape = len(groups), count
        random = rng.uniform(0.3, 1, shape) * rng.choice([-1, 1], shape)
        random *= (owners == groups[:, None]) | (groups[:, None] < 0)
        self.scales = np.maximum(subject.sizes, 1)
        self.directions = np.concatenate([np.eye(self.axes, count), random]) * self.scales
        self.groups = np.concatenate([owners[: self.axes], groups])
        """The input that each direction moves, or −1 for all."""
        self.centre = self._mixed(subject.values(np.zeros((1, count))))[0]

    def _mixed(self, values: Floats) -> Floats:
        return values @ self.mixing.T if self._is_mixed else values

    def values(self, steps: Floats) -> Floats:
        """NaN where the function raises, for the input itself may still be sound."""
        try:
            return self._mixed(self.subject.values(steps))
        except Exception:
            if len(steps) == 1:
                return np.full((1, len(self.centre)), np.nan)
        return np.concatenate([self.values(step[None]) for step in steps])

    def along(self, distances: Floats) -> Floats:
        """The values on a line in which all inputs move."""
        return self.values(distances[:, None] * self.directions[-1])

    def largest_by_input(self, table: Floats) -> Floats:
        """For each direction, the largest along any that moves the same input."""
        return np.array([table[self.groups == group].max(0) for group in self.groups])

    def whole_vectors(self, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """`(directions, outputs)` flags, each spread along the last axis of its result."""
        if self._is_mixed:
            return flags
        lengths = [
            length
            for block in self.subject.outputs
            for length in block.shape[-1:] * math.prod(block.shape[:-1])
            or (1,) * block.size
        ]
        vectors = np.repeat(np.arange(len(lengths)), lengths)
        return np.asarray(flags @ (vectors[:, None] == vectors))

    def gains(self, order: int) -> Floats:
        """`(directions, outputs)`: the most that errors of 1 in all entries add up to."""
        of_rows = np.abs(self.mixing).sum(1)
        return np.outer(np.abs(self.directions).sum(1) ** order, of_rows)

    def derivatives(self, mode: str, order: int, subject: Subject | None = None) -> Floats:
        """`(directions, outputs)`, of the subject or of a variant of it."""
        subject, d = subject or self.subject, self.directions
        if order == 1:
            return self._along(subject, mode, d)
        crossed = np.concatenate([d, d[-2:]]), np.concatenate([d, d[:-3:-1]])
        got = self._along(subject, mode, *crossed)
        # A Hessian's skew part should be 0, and would otherwise go unseen.
        return np.concatenate([got[:-3], [got[-3] + (got[-2] - got[-1])]])

    def _along(self, subject: Subject, mode: str, *directions: Floats) -> Floats:
        """The subject gets short directions, for long ones could overflow in float32."""
        lengths = np.abs(directions).max(-1, keepdims=True)
        found = subject.derivatives(mode, list(np.array(directions) / lengths), self.mixing)
        return np.asarray(found * lengths.prod(0))

    def entry(self, direction: int, output: int) -> str:
        inputs, group = self.subject.inputs, self.groups[direction]
        if direction < self.axes:
            along = entry_name(inputs, direction)
        else:
            along = f"a direction in {inputs[group].name if group >= 0 else 'all inputs'}"
        if self._is_mixed:
            return f"a mix of the results along {along}"
        return f"{entry_name(self.subject.outputs, output)} along {along}"
