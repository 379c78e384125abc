import numpy as np
from hypothesis import given

import quatjax as qj

from assertions import close
from marks import hard_case
from samples import Q32
from strategies import points, rotations


@hard_case
def test_lengths_out_of_range_give_no_plausible_rotation():
    for size in (1e-25, 1e25):
        assert np.isnan(qj.rotate(size * Q32, [1, 0, 0])).all()
        assert not np.isfinite(qj.to_matrix(size * Q32)).all()


@given(rotations, rotations, points)
def test_rotations_act_as_a_group(a, b, p):
    close(qj.rotate(qj.multiply(a, b), p), qj.rotate(a, qj.rotate(b, p)))
    close(qj.to_matrix(a) @ p, qj.rotate(a, p))
    close(qj.multiply(a, qj.inverse(a)), qj.identity())
    first, second = qj.Rotation(a), qj.Rotation(2 * b)
    close(second.inverse().apply((second @ first).apply(p)), first.apply(p))
