import jax
import numpy as np

import quatjax as qj

from assertions import close
from marks import hard_case
from samples import Q32


@hard_case
def test_derivatives_at_extreme_lengths():
    hessian = jax.jit(jax.hessian(lambda q: qj.to_rotvec(q)[0] + qj.to_matrix(q)[0, 1]))
    for size in (1e-15, 1e15):
        close(np.asarray(hessian(size * Q32), float) * size**2, hessian(Q32), 1e-4)
