import numpy as np
import pytest

import quatjax as qj

from assertions import close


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
