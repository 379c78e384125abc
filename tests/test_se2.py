"""What is particular to SE(2). `geometry/test_group.py` has what groups share."""

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax import se2, se3

from assertions import close, units


def test_agreement_with_jaxlie(rng):
    theirs = pytest.importorskip("jaxlie").SE2
    twists, points = 2 * rng.normal(size=(2, 20, 3)), rng.normal(size=(20, 2))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):

        @jax.jit
        def reference():
            a, b = map(theirs.exp, twists)
            poses = (x.unit_complex_xy for x in (a, a @ b, a.inverse()))
            return *poses, a.log(), a.adjoint(), a.as_matrix(), a @ points

        wanted = reference()
    a, b = se2.exp(twists)
    found = a, se2.compose(a, b), se2.inverse(a), se2.log(a), se2.adjoint(a)
    close((*found, se2.to_matrix(a), se2.apply(a, points)), wanted, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_half_turn_is_plus_pi_with_that_branchs_derivative(dtype):
    poses = np.array(
        [[-k, zero, 0, 2] for k in (1, 3, 1e-9) for zero in (0.0, -0.0)], dtype
    )
    eps = np.finfo(dtype).eps
    close(se2.log(poses), np.tile([np.pi, 0, np.pi], (6, 1)), 8 * eps)
    for angles in (se2.log(poses)[:, 2], se2.to_parts(poses)[0]):
        assert (angles <= np.array(np.pi, dtype)).all()
    close(se2.to_se3(poses), np.tile([0, 0, 0, 1, 0, 2, 0], (6, 1)), eps)
    close(jax.grad(lambda x: se2.log(x)[2])(poses[1]), [0, -1, 0, 0], 4 * eps)
    close(se2.log(np.array([-1, -1e-30, 0, 0], dtype))[2], -np.pi, 8 * eps)


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_angle_leaves_its_range_and_opposites_differ_by_plus_pi(dtype, rng):
    gaps, pi = np.logspace(-20, -3, 500) * rng.choice([-1, 1], 500), np.array(np.pi, dtype)
    near = np.c_[-np.ones(500), gaps, np.zeros((500, 2))] * rng.uniform(0.1, 10, (500, 1))
    assert (abs(se2.log(near.astype(dtype))[:, 2]) <= pi).all()
    poses = rng.normal(size=(500, 4)).astype(dtype)
    angles = se2.difference(poses, -poses)[:, 2]
    assert ((angles > 3.14159) & (angles <= pi)).all()


def test_parts_keep_the_digits_of_a_tiny_angle():
    angles = np.array([1e-30, -1e-12, 1e-5, 0.5, -3], "float32")
    pose = se2.from_parts(angles, np.float32([1, 2]))
    close(pose[:, 1] / np.sin(angles), 1, 3e-7)
    close(se2.to_parts(pose)[0] / angles, 1, 5e-7)


def test_the_plane_in_space(rng):
    twists = 2 * rng.normal(size=(20, 3))
    spatial = se3.exp(np.insert(twists, [2, 2, 2], 0, axis=1))
    lifted = se2.to_se3(se2.exp(twists))
    assert (lifted[:, 0] >= 0).all()
    close(se3.to_matrix(lifted), se3.to_matrix(spatial))
    close(se2.from_se3(spatial), se2.exp(twists))


def test_coming_back_keeps_the_twist_about_z_and_not_the_yaw(rng):
    q, t = units(rng, 20, 4), rng.normal(size=(20, 3))
    wanted = se2.from_parts(2 * np.arctan2(q[:, 3], q[:, 0]), t[:, :2])
    close(se2.from_se3(np.c_[q, t]), wanted)
    close(se2.to_se3(wanted)[:, :4], qj.swing_twist(q, [0, 0, 1])[1])
    upside_down = np.array([0, 0.6, 0.8, 0, 1, 2, 3])
    close(se2.from_se3(upside_down), [1, 0, 1, 2])
    close(jax.jacrev(se2.from_se3)(upside_down)[:2], 0, 0)


def test_a_step_of_exactly_a_half_turn_comes_back(rng):
    a = np.c_[units(rng, 20, 2), rng.normal(size=(20, 2))]
    b = np.c_[-3 * a[:, :2], rng.normal(size=(20, 2))]
    close(se2.retract(a, se2.difference(a, b)), b / [3, 3, 1, 1])


def test_angles_of_any_size(on):
    sizes = np.r_[np.geomspace(1e3, np.finfo(on.dtype).max.item() / 2, 60), 3.5e7]
    angle = (sizes * (-1) ** np.arange(len(sizes))).astype(on.dtype).astype(float)
    cos, sin, one = np.cos(angle), np.sin(angle), np.ones_like(angle)
    twist, tolerance = np.c_[one, 0 * one, angle], 8 * on.eps
    for pose in (on("se2.exp", twist), on("se2.retract", [1, 0, 0, 0], twist)):
        close(pose, np.c_[cos, sin, sin / angle, (1 - cos) / angle], tolerance)
    close(on("se2.from_parts", angle, [0, 0])[:, :2], np.c_[cos, sin], tolerance)
    scaled = on("se2.jacobian", twist[:3])[:, 0, :2] * angle[:3, None]
    close(scaled, np.c_[sin, 1 - cos][:3], tolerance)
    slope = 2 * (cos - sin)  # of (cos + 1)² + (sin + 1)²
    close(on.gradients("se2.from_parts", angle, [0, 0])[0], slope, 4 * tolerance)
    close(on.gradients("se2.exp", twist * [0, 0, 1])[0][:, 2], slope, 4 * tolerance)
