import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import close, same_rotation, scipy_of, units, wxyz
from marks import long
from procrustes import by_svd
from samples import ONE


@pytest.mark.default_compiler
@pytest.mark.slow
def test_a_set_with_no_extent(on, rng):
    points = np.r_[[[0.1, 0.2, 0.3]], rng.normal(size=(19, 3)) * 10][:, None]
    source, weights = np.repeat(points, 50, 1), rng.uniform(0.1, 1, (20, 50))
    target, weights[0] = np.outer(np.arange(50) / 50, [1, 0, 0]), 1
    centres = weights @ target / weights.sum(1, keepdims=True)
    pose, scale = on("align_points", source, target, weights, scale=True)
    close(scale, 1, 0)
    close(pose, np.c_[np.tile(ONE, (20, 1)), centres - points[:, 0]], 64 * on.eps)
    pose, scale = on("align_points", target, source, weights, scale=True)
    close(scale, 0, 0)
    close(pose, np.c_[np.tile(ONE, (20, 1)), points[:, 0]], 64 * on.eps)


@pytest.mark.default_compiler
@pytest.mark.parametrize("count", [50, long(2), long(5000)])
@pytest.mark.slow
def test_collinear_sets_give_the_smallest_turn(on, count, rng):
    u, v = units(rng, 2, 200, 1, 3)
    u[0], v[:20] = (0.3, 0.5, 0.1), u[:20]
    along = np.arange(count)[:, None]
    wanted = qj.between(u[:, 0], v[:, 0])
    tolerance = 300 * on.eps  # the shortest turn is ill-conditioned near a half turn
    same_rotation(on("align_points", along * u, along * v)[0][:, :4], wanted, tolerance)
    same_rotation(on("align_vectors", along * u, along * v), wanted, tolerance)


@pytest.mark.default_compiler
@pytest.mark.slow
def test_a_thin_set_is_no_tie(on, rng):
    q = units(rng, 100, 1, 4)
    width = np.sqrt(1000 * on.eps)
    source = qj.rotate(units(rng, 100, 1, 4), np.eye(3) * [1, width, width])
    same_rotation(on("align_vectors", source, qj.rotate(q, source)), q[:, 0], 2e-3)


@pytest.mark.default_compiler
@pytest.mark.slow
def test_sensitivity_is_scipys(on, rng):
    source, weights = rng.normal(size=(5, 3)) * 7, np.r_[0, rng.uniform(0.5, 9, 4)]
    target = scipy_of(units(rng, 4)).apply(source) + rng.normal(size=(5, 3))
    wanted = Rotation.align_vectors(target, source, weights, return_sensitivity=True)[2]
    close(on("alignment_sensitivity", source, target, weights), wanted, on.eps)
    lines = np.arange(5)[:, None] * units(rng, 2, 50, 1, 3)
    assert np.isnan(on("alignment_sensitivity", *lines)).all()
    assert np.isnan(on("alignment_sensitivity", source, target, [1, np.inf, 1, 1, 1])).all()


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [1, -1])
def test_align_points_is_umeyama(mirror, rng):
    source, weights = rng.normal(size=(20, 3)), rng.random(20)
    target = (
        mirror * 2.5 * Rotation.random(rng=rng).apply(source)
        + rng.normal(size=(20, 3)) / 3
        + 4
    )
    centres = [np.average(x, 0, weights) for x in (source, target)]
    r, values = by_svd(((target - centres[1]).T * weights) @ (source - centres[0]))
    scale = values.sum() / (weights @ (source - centres[0]) ** 2).sum()
    for wanted, option in ((scale, True), (1, False)):
        pose, found = qj.align_points(source, target, weights, scale=option)
        close(found, wanted)
        close(qj.se3.to_matrix(pose)[:3], np.c_[r, centres[1] - wanted * r @ centres[0]])


def test_points_far_from_the_origin_lose_nothing(rng):
    source = np.round(rng.normal(size=(20, 3)) * 1024) / 1024  # exact when shifted
    near = qj.align_points(source, source[:, [1, 2, 0]] + source[::-1] / 8).pose
    far = qj.align_points(source + 1e6, source[:, [1, 2, 0]] + source[::-1] / 8 - 1e6).pose
    close(far[:4], near[:4], 1e-15)


@pytest.mark.parametrize("dtype", ["float32", long("float64")])
@pytest.mark.slow
def test_degenerate_sets_align_with_modest_gradients(dtype, rng):
    square = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    tetrahedron = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    lines = np.arange(4)[:, None] * units(rng, 30, 1, 3)
    source = np.r_[[square, tetrahedron, np.ones((4, 3))], lines].astype(dtype)
    target = qj.rotate(wxyz(Rotation.random(rng=rng)).astype(dtype), source)

    def summed(*sets):
        pose, scale = qj.align_points(*sets, scale=True)
        return pose.sum() + scale.sum(), qj.se3.apply(
            pose[:, None], scale[:, None, None] * source
        )

    gradients, moved = jax.jit(jax.grad(summed, (0, 1), has_aux=True))(source, target)
    close(moved, target, 200 * np.finfo(dtype).eps)
    assert np.abs(np.array(gradients)).max() < 100


@pytest.mark.parametrize("weights", [None, [1, 2, 0.5, 0], [1, np.inf, 2, 3], [0, 0, 1, 0]])
def test_align_vectors(weights, rng):
    source, target = rng.normal(size=(2, 4, 3))
    used = slice(2, 3) if weights == [0, 0, 1, 0] else slice(None)
    wanted, _ = Rotation.align_vectors(
        target[used], source[used], weights and weights[used]
    )
    same_rotation(qj.align_vectors(source, target, weights), wxyz(wanted))
