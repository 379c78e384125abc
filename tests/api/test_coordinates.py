import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax._api.coordinates import likely_place, require_unrounded

from assertions import close

pytestmark = pytest.mark.usefixtures("jax_defaults")
PLACE = np.array([458000.3, 5429000.2, 160.5])
WAYS_OUT = "origin.*jax_enable_x64.*cast"
POSE = np.r_[1.0, 0, 0, 0, PLACE]


def graph():
    poses = np.stack([POSE, POSE])
    return qj.posegraph.PoseGraph(
        [0, 1], poses, [[0, 1]], [np.eye(7)[0]], [np.eye(6)], [1, 0]
    )


MAP_CALLS = {
    "se3.difference": lambda: qj.se3.difference(POSE, POSE),
    "se3.apply": lambda: qj.se3.apply(qj.se3.identity(), PLACE),
    "se3.from_parts": lambda: qj.se3.from_parts(qj.identity(), PLACE.tolist()),
    "se3.from_matrix": lambda: qj.se3.from_matrix(np.c_[np.eye(3), PLACE]),
    "rotate": lambda: qj.Rotation(qj.identity()).apply(PLACE),
    "align_points": lambda: qj.align_points(PLACE + np.eye(3), PLACE - np.eye(3)),
    "Pose": lambda: qj.Pose(POSE),
    "posegraph.cost": lambda: qj.posegraph.cost(graph()),
    "spline.bezier": lambda: qj.spline.bezier(np.stack([POSE, POSE]), 0.5, group="se3"),
    "pnp": lambda: qj.pnp(PLACE + np.eye(4, 3), np.eye(4, 2)),
    "fit": lambda: qj.fit(lambda x, pose: x - pose[4:], np.zeros((1, 3)), POSE[None]),
}


@pytest.mark.parametrize("name", MAP_CALLS)
def test_map_coordinates_are_refused(name):
    with pytest.raises(ValueError, match=f"{name}: `.*{WAYS_OUT}"):
        MAP_CALLS[name]()


@pytest.mark.long
@pytest.mark.parametrize("name", MAP_CALLS)
def test_64_bit_mode_takes_them(name):
    with jax.enable_x64(True):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(MAP_CALLS[name]()))


def test_the_ways_out_in_pytorch(rng):
    torch = pytest.importorskip("torch")
    points, one = PLACE + rng.normal(size=(5, 3)), torch.eye(4)[0]
    sites = np.stack([points, points - [2e5, 3e6, 0]])
    padded, mixed = np.r_[points, np.zeros((9, 3))], [torch.zeros(3), *points]
    for refused in (points, points.tolist(), padded, mixed, sites):
        with pytest.raises(ValueError, match=f"rotate: `points`.*{WAYS_OUT}"):
            qj.torch.rotate(one, refused)
    close(qj.torch.rotate(one.double(), points), points, 0)
    close(qj.torch.rotate(one, points - PLACE), points - PLACE, 1e-6)
    close(qj.torch.rotate(one, np.float32(points)), np.float32(points), 0)
    close(qj.torch.rotate(one, points.round()), points.round(), 0)  # nothing is lost


@pytest.mark.slow
def test_a_solve_is_refused_only_if_it_rounds_them():
    def solve(start, seen):
        term = qj.least_squares.Term(offset, [("x", [0])], (seen,))
        return qj.least_squares.solve([term], {"x": start}).variables["x"]

    def offset(x, seen):
        return x - (seen[0] - seen[1])

    seen, zero = np.array([[PLACE, PLACE - 0.1]]), np.zeros((1, 3))
    close(solve(zero, seen), 0.1, 1e-7)  # it is found in float64, and is small
    with pytest.raises(ValueError, match=f"the start or the data.*{WAYS_OUT}"):
        jax.grad(lambda x: solve(x, seen).sum())(zero)
    seen[0, 1] = 0
    with pytest.raises(ValueError, match=f"the solution for `x`.*{WAYS_OUT}"):
        solve(zero, seen)
    close(solve(np.float32(zero), np.float32(seen))[0], np.float32(PLACE), 0)


@pytest.mark.long
def test_other_large_numbers_are_taken(rng):
    close(
        qj.rotate(np.array([1e9, 0, 0, 0]), PLACE - PLACE.round()),
        PLACE - PLACE.round(),
        1e-7,
    )
    cloud = 1e6 * rng.normal(size=(50, 3))
    close(qj.align_points(cloud, cloud).pose[:4], np.eye(4)[0], 1e-6)
    close(qj.between(PLACE, PLACE), np.eye(4)[0], 0)
    close(qj.posegraph.solve(graph()).poses[1], POSE, 1e-9)


def test_which_of_a_solvers_arrays_are_taken_for_positions(rng):
    def is_refused(x):
        try:
            require_unrounded("fit", np.dtype("float32"), {"x": (x, likely_place(x))})
        except ValueError:
            return True
        return False

    eastings, matrix = PLACE[0] + 50 * rng.normal(size=(2, 9)), np.c_[np.eye(3), PLACE]
    assert all(map(is_refused, (eastings, eastings[0], matrix, POSE[None, 2:6])))
    growth, modulus = np.geomspace(1.1, 1e9, 7)[None], np.full((5, 1), 1234567.89)
    assert not any(map(is_refused, (growth, modulus, np.int64(1000 * eastings))))


def test_a_cost_a_parameter_and_a_wrapped_function_refuse_them_too(jax_defaults):
    points = np.array([[5e5, 5.4e6, 30]]) + np.arange(6).reshape(2, 3) / 7
    term = qj.least_squares.prior("x", [0, 1], points, np.eye(3))
    with pytest.raises(ValueError, match="map coordinates"):
        qj.least_squares.cost([term], {"x": points + 0.1})
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match="map coordinates"):
        qj.torch.nn.PoseParameter(np.c_[np.eye(4)[:2], points].tolist())
    with pytest.raises(ValueError, match="map coordinates"):
        qj.torch.wrap(qj.rotate)(torch.ones(4), points)
