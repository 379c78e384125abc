"""Matrix Fisher parameters, and the key and count for sampling."""

import jax
import numpy as np
from scipy.spatial.transform import Rotation

KEY = jax.random.key(0)
DRAWS = 20_000
# Uniform, tied, of low rank, with a negative determinant, and with a circle of modes.
VALUES = [(0, 0, 0), (3, 2, 1), (4, 4, 4), (6, 0, 0), (7, 4, -2), (5, 3, -3)]


def skewed(values, seed=0):
    left, right = Rotation.random(2, np.random.default_rng(seed)).as_matrix()
    return left * np.asarray(values, float)[..., None, :] @ right
