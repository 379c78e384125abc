import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite, close, scipy_of, units
from marks import hard_case, on_each_path

LAYOUTS = {
    "columns": lambda m: m.mT[..., :2, :].reshape(-1, 6),
    "rows": lambda m: m[..., :2, :].reshape(-1, 6),
    "interleaved": lambda m: m[..., :2].reshape(-1, 6),
}


def test_from_6d_is_gram_schmidt(rng):
    x = rng.normal(size=(100, 6))
    frame, triangle = np.linalg.qr(x.reshape(-1, 2, 3).mT)
    close(
        qj.to_6d(qj.from_6d(x)),
        (frame * np.sign(triangle.diagonal(0, 1, 2))[:, None]).mT.reshape(-1, 6),
    )
    close(qj.from_6d(np.zeros(6)), [1, 0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_holds_its_entries(layout, rng):
    q = qj.canonical(units(rng, 7, 4))
    m = scipy_of(q).as_matrix()
    six = LAYOUTS[layout](m)
    close(qj.to_6d(q, layout=layout), six)
    close(qj.matrices.to_6d(m, layout=layout), six)
    close(qj.from_6d(3 * six, layout=layout), q)
    close(qj.matrices.from_6d(3 * six, layout=layout), m)


@hard_case
@on_each_path("float32")
def test_any_finite_6d_gives_a_rotation_and_a_finite_gradient(on, rng):
    a, b = rng.normal(size=(2, 200, 3))
    scales = 10.0 ** rng.integers(-36, 36, (2, 200, 1))
    pairs = [(a, 0 * b), (0 * a, b), (a, -0.37 * a), (a, a + 1e-7 * b), scales * (a, b)]
    x = np.concatenate([np.c_[first, second] for first, second in pairs])
    m = on("matrices.from_6d", x)
    close(m @ m.mT, np.broadcast_to(np.eye(3), m.shape), 2e-6)
    close(np.linalg.det(m), 1, 2e-6)
    close(m[:200, :, 0], a / np.linalg.norm(a, axis=1, keepdims=True), 1e-6)
    all_finite(on.gradients("matrices.from_6d", x))


@on_each_path("float64")
def test_three_points_lie_where_their_frame_says(on, rng):
    points = rng.normal(size=(3, 8, 3))
    pose = on("se3.from_points", *points)
    origin, on_x, in_xy = (
        scipy_of(pose[:, :4]).inv().apply(x - pose[:, 4:]) for x in points
    )
    close(np.c_[origin, on_x[:, 1:], in_xy[:, 2]], 0)
    assert (np.c_[on_x[:, 0], in_xy[:, 1], pose[:, 0]] > 0).all()
    close(on("se3.from_points", *np.ones((3, 3))), [1, 0, 0, 0, 1, 1, 1])
    all_finite(on.gradients("se3.from_points", *np.ones((3, 3))))


@on_each_path("float64")
@pytest.mark.parametrize(("axes", "sign"), [("opencv", 1), ("opengl", -1)])
def test_a_camera_faces_its_target_upright(on, axes, sign, rng):
    eye, target, up = rng.normal(size=(3, 8, 3))
    pose = on("se3.look_at", eye, target, up, axes=axes)
    close(pose[:, 4:], eye)
    ahead, above = (scipy_of(pose[:, :4]).inv().apply(x) for x in (target - eye, up))
    close(np.c_[ahead[:, :2], above[:, 0]], 0)
    assert (sign * np.c_[ahead[:, 2], -above[:, 1]] > 0).all()


@on_each_path("float32")
def test_a_camera_may_look_straight_down_but_not_at_itself(on):
    down = [0, 0, 2], [0, 0, 0], [0, 0, 1]
    close(scipy_of(on("se3.look_at", *down)[:4]).apply([0, 0, 1]), [0, 0, -1], 1e-6)
    all_finite(on.gradients("se3.look_at", *down))
    assert np.isnan(on("se3.look_at", [1, 2, 3], [1, 2, 3], [0, 0, 1])).all()
