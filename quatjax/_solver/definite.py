"""Many small symmetric matrices at once, on the host."""

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats


def diagonalized(matrices: Floats) -> tuple[Floats, Floats]:
    """Unit triangular T and pivots p with T m Tᵀ = diag(p), for many small symmetric m."""
    size = matrices.shape[1]
    identities = np.broadcast_to(np.eye(size)[..., None], (size, size, len(matrices)))
    rows = np.concatenate([matrices.transpose(1, 2, 0), identities], 1)
    with np.errstate(all="ignore"):
        for k in range(size - 1):
            rows[k + 1 :] -= (rows[k + 1 :, k] / rows[k, k])[:, None] * rows[k]
    return rows[:, size:].transpose(2, 0, 1).copy(), rows[:, :size].diagonal().copy()


def are_definite(matrices: Floats) -> NDArray[np.bool_]:
    """By their pivots, which are quicker to find than eigenvalues."""
    found: NDArray[np.bool_] = np.asarray((diagonalized(matrices)[1] > 0).all(1))
    return found
