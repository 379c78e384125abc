import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close

pytestmark = pytest.mark.usefixtures("jax_defaults")
PLACE = np.array([458000.25, 5429000.125, 160.5])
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
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAP_CALLS)
def test_map_coordinates_give_one_warning_at_the_users_line(name):
    with pytest.warns(UserWarning, match=f"{name}: .*origin.*jax_enable_x64") as caught:
        MAP_CALLS[name]()
    assert [warning.filename for warning in caught] == [__file__]
    with jax.enable_x64(True):
        if name not in ("se3.from_parts",):  # a list has no say in the type
            MAP_CALLS[name]()


@pytest.mark.long
def test_other_large_numbers_give_no_warning(rng):
    close(
        qj.rotate(np.array([1e9, 0, 0, 0]), PLACE - PLACE.round()), PLACE - PLACE.round(), 0
    )
    cloud = 1e6 * rng.normal(size=(50, 3))
    close(qj.align_points(cloud, cloud).pose[:4], np.eye(4)[0], 1e-6)
    close(qj.between(PLACE, PLACE), np.eye(4)[0], 0)
    close(qj.posegraph.solve(graph()).poses[1], POSE, 1e-9)
