import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import quatjax as qj

from assertions import close, scipy_of, units
from definitions import adjoint, unit
from marks import on_each_path
from samples import Q, Y


def test_distances_and_losses():
    a, b = Q, -unit(np.r_[1, Y])
    close(qj.distance(a, b, shortest=False), np.arccos(a @ b))
    close(qj.distance(a, b), np.arccos(abs(a @ b)))
    close(qj.losses.squared_geodesic(a, b), 4 * np.arccos(abs(a @ b)) ** 2)
    close(qj.losses.chordal(a, b), ((adjoint(a) - adjoint(b)) ** 2).sum())
    close(qj.nlerp(a, b, 0.3), unit(0.7 * a - 0.3 * b))
    close(qj.slerp(a, b, 1.0, shortest=False), b)


def placed(pose, points):
    return scipy_of(pose[:4]).apply(points) + pose[4:]


@on_each_path("float64")
def test_point_distances_against_a_tree(on, rng):
    a, b = np.c_[units(rng, 6, 4), 0.2 * rng.normal(size=(6, 3))].reshape(2, 3, 7)
    points = rng.normal(size=(150, 3))
    pairs = [(placed(x, points), placed(y, points)) for x, y in zip(a, b, strict=True)]
    wanted = [np.linalg.norm(x - y, axis=1).mean() for x, y in pairs]
    close(on("losses.point_distance", a, b, points), wanted)
    wanted = [KDTree(x).query(y)[0].mean() for x, y in pairs]
    close(on("losses.point_distance", a, b, points, nearest=True), wanted)


@on_each_path("float32")
@pytest.mark.parametrize("nearest", [False, True])
def test_equal_poses_far_away_have_no_distance_and_no_slope(on, nearest, rng):
    pose, points = np.r_[units(rng, 4), 1e4, -3e3, 7], rng.normal(size=(9, 3))
    assert on("losses.point_distance", pose, pose, points, nearest=nearest) == 0
    for slope in on.gradients("losses.point_distance", pose, pose, points, nearest=nearest):
        close(slope, 0, 0)


def test_the_nearest_points_need_no_table_of_all_pairs():
    def loss(pose, points):
        return qj.losses.point_distance(pose, qj.se3.identity(), points, nearest=True)

    compiled = jax.jit(jax.grad(loss)).lower(np.ones(7), np.ones((20_000, 3))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20_000**2 / 5
