"""Vectors and rotations that many tests use."""

import numpy as np
from scipy.spatial.transform import Rotation

from assertions import units, wxyz

X, Y = np.array([0.3, -0.8, 0.5]), np.array([-0.4, 0.2, 0.9])
ZERO, ONE = np.zeros(3), np.eye(4)[0]
Q = np.array([0.5, -0.1, 0.7, 0.5])

ONE32, I32, J32, K32 = np.eye(4, dtype="float32")
ZERO32, Q32 = ZERO.astype("float32"), Q.astype("float32")

_rng = np.random.default_rng(1)
ROTATIONS = np.r_[
    units(_rng, 60, 4),
    np.c_[np.zeros(6), units(_rng, 6, 3)],
    wxyz(Rotation.create_group("O")),
]
