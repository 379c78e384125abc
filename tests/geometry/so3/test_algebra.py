import numpy as np
import pytest
from hypothesis import given

import quatjax as qj

from assertions import close
from definitions import conjugate, product
from marks import hard_case
from samples import ONE32, Q, Y
from strategies import vectors


def test_not_an_epsilon_in_the_norm():
    close(qj.normalize(1e-25 * Q), Q)


def test_not_an_inverse_over_the_norm_nor_in_the_same_order():
    a, b = 2 * Q, np.r_[1, Y]
    close(qj.inverse(a), conjugate(a) / 4)
    close(qj.inverse(product(a, b)), product(qj.inverse(b), qj.inverse(a)))


@hard_case
def test_no_epsilon_is_added():
    for size in (1e-13, 1e-35, 1e35):
        close(qj.normalize([size, 0, 0, 0]), ONE32, 0)
        assert qj.norm([0, size, 0, 0]) == np.float32(size)
    assert qj.inverse([1e-25, 0, 0, 0])[0] == pytest.approx(1e25)


@given(vectors(4, 3), vectors(4, 3), vectors(4, 3))
def test_algebra(a, b, c):
    close(qj.multiply(qj.multiply(a, b), c), qj.multiply(a, qj.multiply(b, c)))
    close(qj.norm(qj.multiply(a, b)), qj.norm(a) * qj.norm(b))
    close(qj.multiply(qj.sqrt(a), qj.sqrt(a)), a)
    close(qj.left_matrix(a) @ b, qj.multiply(a, b))
    close(qj.right_matrix(b) @ a, qj.multiply(a, b))
    close(qj.from_su2(qj.to_su2(a) @ qj.to_su2(b)), qj.multiply(a, b))
    close(qj.power(a, 3), qj.multiply(a, qj.multiply(a, a)))
    close(qj.from_xyzw(qj.to_xyzw(a)), a, 0)
