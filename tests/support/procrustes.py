"""The nearest rotation by the singular value decomposition."""

import numpy as np

COUNT = 2000


def by_svd(m):
    """The nearest rotations, and the singular values with the last one signed."""
    u, values, vt = np.linalg.svd(m.astype(float))
    sign = np.linalg.det(u @ vt)
    u[..., 2] *= sign[..., None]
    values[..., 2] *= sign
    return u @ vt, values
