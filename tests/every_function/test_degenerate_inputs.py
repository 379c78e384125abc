import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite
from marks import hard_case
from samples import I32, J32, K32, ONE32

DEGENERATE = [
    (qj.sqrt, [-ONE32, 0 * ONE32, -ONE32 + 1e-20 * J32]),
    (qj.general_log, [-ONE32, ONE32, ONE32 + 1e-30 * J32]),
    (qj.polar, [ONE32, -ONE32]),
    (qj.polar_jacobian, [ONE32, -ONE32]),
    (qj.cayley_inverse, [ONE32, I32, -ONE32 + 1e-5 * J32]),
    (qj.angle, [ONE32, -ONE32, I32]),
    (lambda q: qj.slerp(ONE32, q, 0.5, shortest=False), [ONE32, -ONE32, I32]),
    (lambda q: qj.swing_twist(q, [0, 0, 1]), [ONE32, I32, K32]),
    (lambda q: qj.to_euler(q, "ZYZ"), [ONE32, I32, K32]),
    (lambda q: qj.factorize(q, np.eye(3)), [ONE32 + J32, I32, K32]),
    (lambda q: qj.between([1, 0, 0], q[1:]), [I32, -I32]),
    (
        lambda q: qj.from_6d(jnp.r_[q[:3], q[1:]]),
        [0 * ONE32, ONE32, K32, ONE32 + I32 + J32 + K32],
    ),
    (
        lambda q: qj.nearest_rotation(jnp.diag(q[:3])),
        [0 * ONE32, ONE32, -ONE32 - I32 - J32],
    ),
    (lambda q: qj.power(q, 2), [0 * ONE32, -ONE32]),
]


@hard_case
@pytest.mark.parametrize(("function", "points"), DEGENERATE)
@pytest.mark.slow
def test_debug_nans_stays_quiet_at_degenerate_inputs(function, points):
    with jax.disable_jit(), jax.debug_nans(True):
        for q in map(jnp.asarray, points):
            value, pull_back = jax.vjp(function, q)
            all_finite((value, pull_back(jax.tree.map(jnp.ones_like, value))))
