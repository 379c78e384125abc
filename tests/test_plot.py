"""Pictures show the data that they are given, on labelled axes with equal scales."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import quatjax as qj

from assertions import close
from pose_graph import made_up_graph

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_three_dimensional_pictures_hold_their_data_in_a_cube():
    graph, truth = made_up_graph(laps=3, per_lap=6)
    pictures = [
        (qj.plot.frames(truth), truth[:, 4:] + qj.rotate(truth[:, :4], [0, 0, 1])),
        (qj.plot.orientation_path(truth[:, :4]), np.eye(3)),
        (qj.plot.trajectory(truth), truth[:, 4:]),
        (qj.plot.pose_graph(graph, truth), np.r_[graph.poses, truth][:, 4:]),
    ]
    for ax, points in pictures:
        low, high = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]).T
        close(high - low, high[0] - low[0])
        close(ax.get_box_aspect(), ax.get_box_aspect()[0])
        assert (low <= np.min(points, 0)).all()
        assert (np.max(points, 0) <= high).all()
        assert ax.get_zlabel().startswith("z (")
    assert qj.plot.trajectory(truth, ax) is ax
    with pytest.raises(ValueError, match="3d"):
        qj.plot.frames(truth, plt.figure().add_subplot())


def test_errors_are_drawn_in_degrees():
    (line,) = qj.plot.angular_errors(np.radians([10, 1, 100, 5])).lines
    close(line.get_xydata(), [[1, 100], [5, 75], [10, 50], [100, 25]])


def test_a_sweep_is_drawn_against_angle_with_its_nans_marked():
    points = [
        qj.check.Measurement("", angle, 1, error)
        for angle, error in ((1, 1e-3), (0, np.nan), (None, 1))
    ]
    curve, crosses = qj.plot.sweep(qj.check.Report((), (), tuple(points))).lines
    close(curve.get_xydata()[1], [1, 1e-3])
    close(crosses.get_xdata(), [0])


def test_rotations_are_dots_on_a_map_of_equal_areas():
    turns = qj.from_rotvec([[0, np.pi / 2, 0], [-np.pi / 2, 0, 0], [0, 1e-3, 0]])
    turns = qj.multiply(turns, qj.from_rotvec([0, 0, 0.5]))
    ax = qj.plot.rotations(turns, axis=[0, 0, 1], weights=[1, 3, 0], label="three")
    (dots,) = ax.collections
    close(
        np.asarray(dots.get_offsets()),
        [[0, 0], [2 / np.sqrt(1 + 0.5**0.5), 0], [0, 2**0.5]],
        2e-3,
    )
    close(np.asarray(dots.get_array())[0], np.degrees(0.5), 1e-9)
    close(dots.get_sizes() / dots.get_sizes()[0], [1, 3, 0])
    assert qj.plot.rotations(-turns, ax) is ax

    uniform = np.random.default_rng(0).normal(size=(20_000, 4))
    x, y = qj.plot.rotations(uniform).collections[0].get_offsets().T
    shares = np.histogram(x**2 / 8 + y**2 / 2, 5, (0, 1))[0] / len(uniform)
    close(shares, 0.2, 0.012)


def test_rotations_refuses_what_it_cannot_draw():
    for options in ({"weights": [1, -1]}, {"weights": [1]}, {"axis": [0, 0, 0]}):
        with pytest.raises(ValueError, match=f"plot.rotations: `{next(iter(options))}`"):
            qj.plot.rotations(np.eye(4)[:2], **options)


def test_ellipses_are_the_positions_covariances_in_the_world():
    planar = qj.se2.from_parts(np.pi / 6, [[3, 4]])
    spatial = qj.se2.to_se3(planar)
    cases = [
        (qj.PlanarPose(planar), [4, 1, 50]),
        (spatial, [4, 1, 50, 50, 50, 50]),
        (np.c_[spatial, [2]], [1, 0.25, 50, 50, 50, 50, 50]),
    ]
    for poses, variances in cases:
        (drawn,) = qj.plot.uncertainty(poses, np.diag(variances)[None], sigmas=2).patches
        close(
            [*drawn.center, drawn.width, drawn.height, drawn.angle % 180],
            [3, 4, 8, 4, 30],
            1e-9,
        )
    with pytest.raises(ValueError, match=r"`covariances` must have shape \(1, 6, 6\)"):
        qj.plot.uncertainty(spatial, np.eye(3)[None])
