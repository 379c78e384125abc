import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close
from definitions import exp, unit
from marks import hard_case
from samples import I32, ONE32, Q32, X


def test_not_an_arccos():
    assert qj.polar(exp(1e-10 * unit(X)))[0] == pytest.approx(1e-10, rel=1e-14, abs=0)


def test_not_an_axis_over_the_full_sine_nor_a_transposed_turn_about_y():
    close(qj.to_axis_angle(exp(0.6 * unit(X))), (unit(X), 1.2))
    close(qj.rotate(qj.from_euler([90], "y", degrees=True), [0, 0, 1]), [1, 0, 0])


@pytest.mark.slow
@hard_case
def test_open_axes_are_x_with_derivative_zero():
    close(qj.polar(ONE32), (0, [1, 0, 0]), 0)
    close(qj.polar(-ONE32), (np.pi, [1, 0, 0]), 3e-7)
    close(qj.sqrt(-ONE32), I32, 0)
    close(qj.log(-ONE32, shortest=False), [np.pi, 0, 0], 3e-7)
    for q in (ONE32, -ONE32):
        assert not any(x.any() for x in jax.jacrev(qj.polar)(q))
        assert not any(x.any() for x in jax.jacrev(qj.to_axis_angle)(q))
    close(
        jax.jacrev(qj.sqrt)(-ONE32), -0.5 * np.outer(I32, ONE32), 0
    )  # only the length moves
    close(qj.slerp(Q32, -Q32, 0.5, shortest=False), qj.multiply(Q32, I32), 3e-7)
