import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax import check

from faults import V
from marks import with_jax_defaults


@with_jax_defaults
@pytest.mark.slow
def test_hand_written_jacobians():
    def cause(f, jacobian, x):
        return "".join(failure.cause for failure in check.jacobian(f, jacobian, x).failures)

    def turn(v):
        return qj.Rotation(qj.from_rotvec(v))

    def move(twist):
        return qj.Pose(qj.se3.exp(twist))

    def apply(r):
        return r.apply(V)

    twist, r = np.r_[V, V[::-1]], turn(V[::-1])
    assert cause(turn, qj.rotvec_jacobian, V) == cause(move, qj.se3.jacobian, twist) == ""
    assert cause(apply, lambda r: -qj.to_matrix(r.wxyz) @ qj.hat(V), r) == ""
    assert "frames swapped" in cause(
        turn, functools.partial(qj.rotvec_jacobian, frame="spatial"), V
    )
    assert "frames swapped" in cause(
        move, functools.partial(qj.se3.jacobian, frame="spatial"), twist
    )
    assert "frames swapped" in cause(apply, lambda r: -qj.hat(r.apply(V)), r)
    assert "factor of 2" in cause(turn, lambda v: 2 * qj.rotvec_jacobian(v), V)
    assert "sign" in cause(turn, lambda v: -qj.rotvec_jacobian(v), V)
    assert "transposed" in cause(jnp.cumsum, lambda _: np.triu(np.ones((4, 4))), np.ones(4))
    assert "transposed" in cause(qj.exp, lambda v: jax.jacfwd(qj.exp)(v).T, V)
