import jax
import numpy as np

import quatjax as qj

from assertions import all_finite, close, same_rotation
from definitions import unit
from marks import hard_case
from samples import I32, Q32, X


def test_not_the_skew_part_for_the_axis_of_a_half_turn():
    same_rotation(
        qj.from_matrix(2 * np.outer(unit(X), unit(X)) - np.eye(3)), np.r_[0, unit(X)]
    )


@hard_case
def test_from_matrix():
    half_turn = np.diag([1.0, -1, -1])
    close(qj.from_matrix(half_turn), I32, 1e-7)
    all_finite(jax.jacrev(qj.from_matrix)(half_turn))
    close(qj.from_matrix(2 * qj.to_matrix(Q32)), Q32, 3e-7)
    close(qj.from_matrix(np.round(qj.to_matrix(Q32), 4)), Q32, 1e-4)
    singular = np.outer([0.3, 0.7, 0.1], [1.1, 0.2, 0.9]) + np.outer(
        [1, 0.2, 0], [0.3, 1, 0.7]
    )
    for bad in (np.diag([-1.0, 1, 1]), np.zeros((3, 3)), singular, np.full((3, 3), np.inf)):
        assert np.isnan(qj.from_matrix(bad)).all()
