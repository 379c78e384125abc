import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quatjax as qj
from quatjax import se3

from assertions import close, same_rotation
from definitions import product, unit
from samples import Q, X, Y
from strategies import points, rotations

poses = st.tuples(rotations, points).map(np.concatenate)


@pytest.mark.default_compiler
def test_a_tied_blend_is_the_smaller_turn(on):
    turns = np.asarray(
        qj.from_euler([[[90], [-90]], [[-90], [90]], [[60], [240]]], "z", degrees=True)
    )
    blended = on("se3.blend", qj.se3.from_parts(turns, np.zeros(3)), [1, 1])
    same_rotation(
        blended[:, :4], qj.from_euler([[0], [0], [-30]], "z", degrees=True), 4 * on.eps
    )


def test_dual_quaternions():
    a, b = np.r_[Q, X], np.r_[unit(np.r_[1, Y]), Y]
    close(se3.to_dual(a), np.r_[Q, product(np.r_[0, X], Q) / 2])
    half = np.linalg.inv(se3.to_matrix(a)) @ se3.to_matrix(se3.interpolate(a, b, 0.5))
    close(se3.to_matrix(a) @ half @ half, se3.to_matrix(b))
    close(
        se3.blend([a, b * np.repeat([-1, 1], [4, 3])], [2, 2]), se3.interpolate(a, b, 0.5)
    )


@given(poses)
def test_round_trip_through_dual_quaternions(pose):
    close(se3.from_dual(se3.to_dual(pose)), pose)
