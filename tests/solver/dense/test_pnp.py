import numpy as np
import pytest
import random_fits
import scipy.optimize
from scipy.spatial.transform import Rotation

import quatjax as qj

import bundle_adjustment
from assertions import (
    close,
    difference_quotient,
    mostly_right,
    same_rotation,
    scipy_of,
    units,
    wxyz,
)
from marks import long, slow
from small_problems import views


def least_cost(points, pixels, pose, weights=1):
    """By SciPy, from the true pose."""

    def errors(x):
        seen = Rotation.from_rotvec(x[:3]).apply(points) + x[3:]
        return ((seen[:, :2] / seen[:, 2:] - pixels).T * np.sqrt(weights)).ravel()

    start = np.r_[scipy_of(pose[:4]).as_rotvec(), pose[4:]]
    return scipy.optimize.least_squares(errors, start, method="lm").cost


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("size", "planar"), [(6, False), (6, True), (100, True)])
def test_no_start_is_as_good_as_the_true_pose(qt, size, planar, dtype, rng):
    scenes = views(rng, 100, size, planar=planar, noise=0.005)
    points, pixels, _ = (x.astype(dtype) for x in scenes)
    found = qt.pnp(*map(pytest.importorskip("torch").tensor, (points, pixels)))
    least = np.array([least_cost(*x) for x in zip(*scenes, strict=True)])
    assert (found.converged.numpy() & (found.cost.numpy() <= least * 1.001)).sum() >= 99
    assert (qt.se3.apply(found.values[:, None], points)[..., 2] > 0).all()


def test_far_from_the_origin_in_any_unit_and_from_a_start_behind(qt, rng):
    points, pixels, poses = views(rng, 5, 10, noise=0)
    for unit, origin in ((1, 0), (1e-4, 0), (1e4, 1e8)):
        found = qt.pnp(points * unit + origin, pixels)
        assert found.converged.all()
        same_rotation(found.values[:, :4], poses[:, :4], 1e-9)
    close(
        qt.pnp(points, pixels, start=poses * np.repeat([-2, 0], [4, 3])).values[:, 4:],
        poses[:, 4:],
        1e-9,
    )


def test_a_robust_loss_leaves_wrong_pixels_out(qt, rng):
    points, pixels, poses = views(rng, 50, 40, noise=0.001)
    pixels[:, :8] += rng.normal(0, 0.2, (50, 8, 2))
    found = qt.pnp(points, pixels, loss="cauchy", loss_scale=0.003)
    assert qt.angle_between(found.values[:, :4], poses[:, :4]).max() < 0.02
    assert qt.angle_between(qt.pnp(points, pixels).values[:, :4], poses[:, :4]).mean() > 0.1


def test_light_points_may_be_behind_and_a_poor_start_may_not_leave_any(qt, rng):
    points, pixels, poses = views(rng, 20, 50, noise=0)
    close_up = np.c_[poses[:, :4], np.zeros((20, 3))]
    close_up[:, 6] = -np.sort(qt.se3.apply(close_up[:, None], points)[..., 2])[:, :2].mean(
        1
    )
    close(qt.pnp(points, pixels, start=close_up).values[:, 4:], poses[:, 4:], 1e-9)
    points[:, :10] = qt.se3.apply(qt.se3.inverse(poses)[:, None], [1, 1, -9]).numpy()
    found = qt.pnp(points, pixels, np.repeat([1e-12, 1], [10, 40]))
    close(found.values[:, 4:], poses[:, 4:], 1e-8)


def test_batches_broadcast(qt, rng):
    points, pixels, poses = views(rng, 1, 7, noise=0)
    found = qt.pnp(points[0], np.tile(pixels, (3, 1, 1)), rng.uniform(1, 2, (2, 1, 7)))
    close(found.values[..., 4:], np.tile(poses[:, 4:], (2, 3, 1)), 1e-9)
    assert qt.pnp(points[0], pixels[0]).cost.shape == ()
    assert qt.pnp(points[:0], pixels[:0]).values.shape == (0, 7)
    assert not any(qt.pnp(points[0, :n], pixels[0, :n]).converged for n in range(3))


@pytest.mark.slow
@pytest.mark.parametrize("either", [long("jax"), "torch"], indirect=True)
def test_gradients_with_absent_points_and_bad_problems(either, rng):
    points, pixels, _ = views(rng, 6, 9, noise=0.02)
    weights = rng.uniform(0.5, 2, (6, 9))
    points[0, 0], pixels[0, 1], points[1, 0], weights[:2, :2] = (
        np.nan,
        np.inf,
        [0, 0, -50],
        0,
    )
    pixels[2, 3], weights[3, 2:], weights[4, 0] = np.nan, 0, -1
    points[5] = np.arange(9)[:, None] / 9  # on a line

    def objective(points, pixels, weights, stretch):
        found = either.q.pnp(
            points, pixels, weights * stretch, loss="huber", loss_scale=0.03
        )
        return either.xp.sin(found.values).sum() + 100 * found.cost[:2].sum(), found

    step, at = either.with_gradients(objective), (points, pixels, weights, np.ones((1, 9)))
    (_, found), gradients = step(*at)
    assert found.converged.tolist() == [True, True, False, False, False, False]
    close(found.values[2:5], np.tile(np.eye(7)[0], (3, 1)))
    close(
        tuple(x[2:] for x in gradients[:3]), tuple(np.zeros(x[2:].shape) for x in at[:3]), 0
    )
    close(gradients[0][:2, :2], np.zeros((2, 2, 3)), 0)

    def of_good(*xs):
        found = step(*xs)[0][1]
        return np.sin(found.values[:2]).sum() + 100 * found.cost[:2].sum()

    for k, gradient in enumerate(gradients):
        d = units(rng, gradient.size).reshape(gradient.shape) * (at[k] != 0)
        wanted = difference_quotient(
            lambda h, k=k, d=d: of_good(*at[:k], at[k] + h * d, *at[k + 1 :])
        )
        assert np.vdot(gradient, d) == pytest.approx(wanted, rel=1e-4)
    raised = weights + 1e-6 * np.outer(np.arange(6) == 1, np.arange(9) == 1)
    one_sided = (of_good(points, pixels, raised, at[3]) - of_good(*at)) / 1e-6
    assert gradients[2][1, 1] == pytest.approx(one_sided, rel=1e-2)


def test_weights_multiply_the_squares(qt, rng):
    (points, pixels, poses), weights = views(rng, 1, 9, noise=0.02), rng.uniform(0, 5, 9)
    close(
        qt.pnp(points, pixels, weights).cost,
        [least_cost(points[0], pixels[0], poses[0], weights)],
        1e-9,
    )


@pytest.mark.long
@pytest.mark.default_compiler
def test_each_camera_of_an_adjusted_bundle(qt, data):
    bundle = qj.io.read_bal(data / "bal" / "problem-49-7776-pre.txt")
    found = qj.least_squares.solve(*bundle_adjustment.problem_of(bundle)).variables
    cameras, (owners, seen) = np.asarray(found["cameras"].wxyz_xyz), bundle.observations.T
    focal, first, second = np.asarray(found["lenses"])[owners].T[..., None]
    flat = bundle.pixels / focal
    for _ in range(10):  # undoes the distortion
        square = (flat**2).sum(1, keepdims=True)
        flat = bundle.pixels / focal / (1 + square * (first + square * second))
    padded = np.zeros((49, np.bincount(owners).max(), 6))
    rows = np.c_[np.asarray(found["points"])[seen], flat * [1, -1], np.ones(len(flat))]
    for k in range(49):
        padded[k, : (owners == k).sum()] = rows[owners == k]
    poses = qt.pnp(padded[..., :3], padded[..., 3:5], padded[..., 5])
    assert poses.converged.all()
    cameras = qt.se3.compose(np.eye(7)[1], cameras)  # they look along −z
    # The bundle's errors are after the distortion, so its minimum is a little elsewhere.
    close(qt.se3.difference(cameras, poses.values), np.zeros((49, 6)), 1e-3)
    again = qt.pnp(padded[..., :3], padded[..., 3:5], padded[..., 5], start=cameras)
    close(qt.se3.difference(again.values, poses.values), np.zeros((49, 6)), 1e-6)
    depths = qt.se3.apply(cameras[:, None], padded[..., :3])[..., 2].numpy()
    assert (depths * padded[..., 5] < 0).any()  # for a few points are behind


def test_the_pose_is_continuous_in_the_weight_of_points_behind(qt, rng):
    points = rng.uniform([-2, -2, 2], [2, 2, 6], (10, 50, 3))
    pixels = points[..., :2] / points[..., 2:] + rng.normal(0, 2e-3, (10, 50, 2))
    points[:, 0], points[5:, 1:10] = [0.3, 0.2, -0.15], rng.uniform(-4, 4, (5, 9, 3))
    light = np.array([0, 1e-30, 1e-12, 1e-9])[:, None, None]
    weights = np.where(np.arange(50) < 10, light, 1)
    for start in (None, np.eye(7)[0]):
        found = qt.pnp(points, pixels, weights, start=start)
        assert found.converged.all()
        close(found.values[0], np.tile(np.eye(7)[0], (10, 1)), 0.02)
        close(found.values, found.values[[0] * 4], 1e-3)
        close(found.values[:3], found.values[[0] * 3], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("either", [long("jax"), "torch"], indirect=True)
@pytest.mark.parametrize("loss", ["cauchy", "huber"])
def test_one_outlier_does_not_turn_a_board(either, loss):
    """In the last three views it is behind the camera."""
    board = np.c_[np.indices((5, 5)).reshape(2, 25).T / 4 - 0.5, np.zeros(25)]
    turns = Rotation.from_euler("yx", [[30, 0], [-40, 20], [10, 50]] * 2, degrees=True)
    points = np.tile(board, (6, 1, 1))
    seen = points @ turns.as_matrix().mT + [0, 0, 5]
    pixels = seen[..., :2] / seen[..., 2:]
    pixels[:, 0], points[3:, 0] = [-0.3, 0.3], turns[3:].inv().apply([0.5, 0.5, -8])
    found = either.q.pnp(points, pixels, loss=loss, loss_scale=2e-3)
    assert found.converged.all()
    poses = np.c_[wxyz(turns), np.tile([0, 0, 5], (6, 1))]
    for row in zip(points, pixels, poses, np.asarray(found.values), strict=True):
        assert random_fits.is_as_good(*row, loss)
    same_rotation(found.values[:3, :4], poses[:3, :4], 0.005)


@pytest.mark.parametrize(
    ("count", "size", "planar", "kind", "dtype"),
    [
        slow(20, 12, True, "pixels", "float32"),
        slow(20, 15, False, "points", "float64"),
        *(
            long(200, size, planar, kind, "float32" if planar else "float64")
            for size in (12, 15, 100)
            for planar in (False, True)
            for kind in ("pixels", "points", "near")
        ),
    ],
)
def test_no_start_is_needed_with_a_fifth_of_outliers(qt, count, size, planar, kind, dtype):
    assert len(random_fits.outlier_misses(count, size, planar, kind, dtype)) <= count // 100


@pytest.mark.parametrize(
    ("route", "loss", "dtype", "count"),
    [
        slow("torch pnp", "huber", "float32", 6),
        long("jax pnp", "cauchy", "float32", 20),
        *(
            long("torch pnp", x, y, 50)
            for x in random_fits.LOSSES
            for y in ("float32", "float64")
        ),
    ],
)
def test_random_views(qt, route, loss, dtype, count):
    mostly_right(random_fits.verdicts(route, "cameras", loss, dtype, count))
