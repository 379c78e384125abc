import matplotlib.pyplot as plt
import numpy as np
import pytest

import quatjax as qj

from assertions import close
from pose_graph import made_up_graph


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
