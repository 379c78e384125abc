"""What is particular to Sim(3). `geometry/test_group.py` has what groups share."""

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax import se3, sim3

import exact
from assertions import close
from catalogue import CASES, SIMILARITY


def test_at_scale_one_it_is_se3(rng):
    twists = rng.normal(size=(20, 6))
    poses = se3.exp(twists)
    close(sim3.exp(np.c_[twists, np.zeros(20)]), np.c_[poses, np.ones(20)])
    close(sim3.log(np.c_[poses, np.ones(20)]), np.c_[se3.log(poses), np.zeros(20)])


@pytest.mark.slow
@pytest.mark.parametrize("case", [x for x in CASES if SIMILARITY in x.kinds], ids=str)
def test_a_scale_of_zero_or_less_gives_nan(case):
    arguments = case.batch(4)
    for k, kind in enumerate(case.kinds):
        if kind is SIMILARITY:
            spoilt = [x.copy() for x in arguments]
            spoilt[k][1:3, 7] = 0, -2
            found = np.asarray(case.bound()(*spoilt))
            assert np.isfinite(found[[0, 3]]).all()
            assert np.isnan(found[1:3] if found.ndim == 2 else found[1:3, :3]).all()


def test_parts_with_a_scale_of_zero_or_less_are_nan():
    assert np.isnan(sim3.from_parts([1, 0, 0, 0], [1, 2, 3], [0, -1])).all()
    assert all(np.isnan(x).all() for x in sim3.to_parts([1, 0, 0, 0, 1, 2, 3, -1]))


def test_two_negative_scales_do_not_cancel():
    mirror = [1, 0, 0, 0, 1, 2, 3, -1]
    assert np.isnan(sim3.compose(mirror, mirror)).all()
    assert np.isnan(sim3.difference(mirror, mirror)).all()


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_only_a_scaled_rotation_is_read_from_a_matrix(scale):
    similarity = np.float32([0.5, 0.1, -0.7, 0.5, 1, 2, 3, scale])
    matrix = np.asarray(sim3.to_matrix(similarity))
    sheared, stretched, cornered = (
        np.eye(4),
        np.diag([1, 1, 1.03, 1]),
        np.diag([1, 1, 1, 0.5]),
    )
    sheared[0, 1] = 0.03
    matrices = [matrix, matrix @ sheared, matrix @ stretched, cornered @ matrix]
    found = np.asarray(sim3.from_matrix(np.float32(matrices)))
    close(found[0] / similarity, 1, 2e-6)
    assert np.isnan(found[1:]).all()


def test_a_matrix_in_bfloat16_is_still_a_similarity(rng):
    matrices = sim3.to_matrix(sim3.exp(rng.normal(size=(2000, 7)))).astype("bfloat16")
    assert np.isfinite(np.asarray(sim3.from_matrix(matrices), float)).all()


@pytest.mark.slow
@pytest.mark.default_compiler
def test_extreme_scales_keep_their_digits(rng):
    twists = np.float32(
        np.c_[0.7 * rng.uniform(-2, 2, (8, 6)), [-80, -35, -12, -6, 6, 12, 35, 80]]
    )
    wanted = np.array(
        [exact.sim3_exp(list(map(exact.mp.mpf, x.tolist()))) for x in twists], float
    )
    found = np.asarray(sim3.exp(twists))
    sizes = np.abs(wanted[:, 4:7]).max(1, keepdims=True)
    close(found[:, 4:7] / sizes, wanted[:, 4:7] / sizes, 1e-5)
    close(sim3.log(found), twists, 5e-5)
    assert np.isfinite(jax.vmap(jax.jacrev(sim3.exp))(twists)).all()


def test_an_alignment_with_scale_is_a_similarity(rng):
    truth, points = sim3.exp(rng.normal(size=7)), rng.normal(size=(10, 3))
    pose, scale = qj.align_points(points, sim3.apply(truth, points), scale=True)
    close(sim3.difference(truth, sim3.from_parts(*se3.to_parts(pose), scale)), 0, 1e-10)
