"""The groups with a translation, and their matrix algebras."""

import dataclasses

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quatjax as qj


@dataclasses.dataclass(frozen=True)
class Group:
    name: str
    marker: type
    dimensions: int
    turns: int
    scales: int

    def __getattr__(self, function):
        if function.startswith("_"):
            raise AttributeError(function)
        return getattr(getattr(qj, self.name), function)

    @property
    def size(self):
        return self.dimensions + self.turns + self.scales

    @property
    def rotation(self):
        """The components of an element that hold its rotation."""
        return slice(2 * self.dimensions - 2)

    def hat(self, twist):
        n = self.dimensions
        omega = np.r_[np.zeros(3 - self.turns), twist[n : n + self.turns]]
        m = np.zeros((n + 1, n + 1))
        m[:n, :n] = np.cross(np.eye(3), omega)[:n, :n] + np.eye(n) * sum(
            twist[n + self.turns :]
        )
        m[:n, n] = twist[:n]
        return m

    def vee(self, m):
        generators = np.array([self.hat(axis).ravel() for axis in np.eye(self.size)])
        return generators @ m.ravel() / (generators**2).sum(1)

    def twists(self, turn=1.8):
        """By default they turn by less than π."""
        bounds = [10] * self.dimensions + [turn * 3**0.5 / self.turns**0.5] * self.turns
        unit = arrays(float, self.size, elements=st.floats(-1, 1, allow_subnormal=False))
        return unit.map(lambda x: x * (bounds + [1.5] * self.scales))

    def twist(self, rng, angle, sigma=0.4):
        axis = rng.normal(size=self.turns)
        turn = angle * axis / np.linalg.norm(axis)
        return np.r_[rng.normal(size=self.dimensions), turn, [sigma] * self.scales]


GROUPS = [
    Group("se2", qj.PlanarPose, 2, 1, 0),
    Group("se3", qj.Pose, 3, 3, 0),
    Group("sim3", qj.Similarity, 3, 3, 1),
]
for_each_group = pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.name)
