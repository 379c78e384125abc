import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, covariance, solve

from assertions import close
from scenes import SOLVERS


def range_error(pose, beacon, distance):
    return jnp.linalg.norm(pose.inverse().apply(beacon)) - distance


def point_error(pose, point, seen):
    return pose.apply(point) - seen


@pytest.mark.parametrize("solver", SOLVERS)
def test_ranges_find_the_place_and_leave_the_heading(solver, rng):
    start = qj.se2.from_parts(0.7, [[1, 1]])
    for size in (3, 3000):
        beacons = size * rng.normal(size=(5, 2))
        term = Term(range_error, [("x", [0] * 5)], (beacons, np.hypot(*beacons.T)))
        result = solve([term], {"x": qj.PlanarPose(start)}, linear_solver=solver)
        assert result.converged
        close(result.variables["x"].cos_sin_xy, start * np.array([[1.0, 1, 0, 0]]), 1e-9)
    with pytest.raises(ValueError, match="free gauge"):
        covariance([term], result.variables, "x")


def test_a_short_lever_is_no_noise(rng):
    points, truth = 1e-9 * rng.normal(size=(5, 2)), qj.se2.from_parts(0.5, [[1e-9, 0]])
    term = Term(point_error, [("x", [0] * 5)], (points, qj.se2.apply(truth, points)))
    result = solve([term], {"x": qj.PlanarPose(qj.se2.identity(1))})
    close(result.variables["x"].cos_sin_xy, truth, 1e-9)
