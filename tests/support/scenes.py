"""A least squares problem with several kinds of variable and of term."""

import jax.numpy as jnp
import numpy as np

import quatjax as qj
from quatjax.least_squares import Term

from marks import long, slow

SOLVERS = ["cholesky", "cg"]
# `cg` compiles a whole solve for each residual. CI does so to test cg's own code.
BOTH_SOLVERS = ["cholesky", slow("cg")]
BOTH_IN_THE_LONG_TIER = ["cholesky", long("cg")]
POSES, POINTS = 3, 88
FIRST = {"poses": np.arange(POSES) == 0, "points": np.arange(POINTS) == 5}


def sighting(pose, point, gain, seen):
    return gain[0] * pose.apply(point) - seen


def ranging(point, pose, distance):
    return jnp.linalg.norm(pose.apply(point)) - distance


def offset(x, y):
    return x - y


def planar_edge(start, end, step):
    seen = qj.se2.compose(qj.se2.inverse(start.cos_sin_xy), end.cos_sin_xy)
    return qj.se2.difference(step, seen) / np.array([0.02, 0.02, 0.05])


class Scene:
    """Poses that see points in two ways, through one gain that has a prior."""

    def __init__(self, noise=0.05):
        rng = np.random.default_rng(0)
        self.poses, self.points = (
            np.array(qj.se3.exp(rng.normal(size=(POSES, 6)))),
            2 * rng.normal(size=(POINTS, 3)),
        )
        self.i, self.j = np.divmod(rng.permutation(POSES * POINTS), POINTS)
        exact = np.asarray(qj.se3.apply(self.poses[self.i], self.points[self.j]))
        self.seen, self.distances = (
            exact + noise * rng.normal(size=exact.shape),
            np.linalg.norm(exact[:40], axis=1),
        )
        self.start = self.variables(
            self.poses, self.points + 0.2 * rng.normal(size=(POINTS, 3)), [[1.1]]
        )

    def variables(self, poses, points, gain):
        return {"poses": qj.Pose(poses), "points": points, "gain": gain}

    def terms(self, seen=None, **loss):
        i, j, seen = self.i, self.j, self.seen if seen is None else seen
        return [
            Term(sighting, [("poses", i), ("points", j), ("gain", 0 * i)], (seen,), **loss),
            Term(ranging, [("points", j[:40]), ("poses", i[:40])], (self.distances,)),
            Term(offset, [("gain", [0])], ([[1.0]],)),
        ]

    def residuals(self, steps, at):
        """All of them, after steps of the rows that `FIRST` leaves free."""
        turns, shifts, gain = jnp.split(steps, [6 * (POSES - 1), len(steps) - 1])
        poses = qj.se3.retract(
            at["poses"].wxyz_xyz, jnp.insert(turns.reshape(-1, 6), 0, 0, 0)
        )
        points = at["points"] + jnp.insert(shifts.reshape(-1, 3), 5, 0, 0)
        local, gain = (
            qj.se3.apply(poses[self.i], points[self.j]),
            gain + jnp.asarray(at["gain"])[0],
        )
        ranges = jnp.linalg.norm(local[:40], axis=1) - self.distances
        return jnp.r_[(gain[0] * local - self.seen).ravel(), ranges, gain - 1]


ZERO = np.zeros(6 * (POSES - 1) + 3 * (POINTS - 1) + 1)


def noisy_ring(seed, radius=10, count=40):
    """Poses round a circle, and steps between them with a noise of 0.3, which is soft."""
    angles, rows = 2 * np.pi * np.arange(count) / count, np.arange(count)
    places = radius * np.c_[np.sin(angles), -np.cos(angles), 0 * angles]
    poses = np.array(qj.se3.from_parts(qj.from_rotvec(np.outer(angles, [0, 0, 1])), places))
    steps = qj.se3.compose(qj.se3.inverse(poses), np.roll(poses, -1, 0))
    noise = np.random.default_rng(seed).normal(0, 0.3, (count, 6))
    return poses, (rows, np.roll(rows, -1)), np.array(qj.se3.retract(steps, noise))
