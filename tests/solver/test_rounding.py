import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax._solver.rounding import are_rounding
from quatjax.least_squares import Term, solve

from assertions import close


def test_a_small_column_is_rounding_only_beside_others_and_for_a_small_number():
    shared, apart = [[1, 1], [1e-16, 0]], [[0, 1], [1e-16, 0]]
    columns, values = (
        np.array([shared, apart, shared]),
        np.array([[1, 1], [1, 1], [1, 1e9]]),
    )
    found = are_rounding(columns, values, np.zeros((3, 2)), np)
    assert found.tolist() == [[False, True], [False, False], [False, False]]


AXIS = np.array([1, 2, 3]) / 14**0.5


def tip(angles):
    rolled = qj.rotate(qj.from_axis_angle(AXIS, angles[2]), AXIS)
    return qj.rotate(qj.from_euler(angles[:2], "zy"), rolled)


@pytest.mark.long
def test_a_solve_leaves_a_roll_that_only_rounding_sees(rng):
    def reached(target, start):
        term = Term(lambda x, y: tip(x) - y, [("x", [0])], (target[None],))
        (angles,) = solve([term], {"x": start[None]}).variables["x"]
        return tip(angles)[0], angles[2]

    step = jax.jit(jax.grad(reached, has_aux=True))
    for angles in rng.uniform(-0.5, 0.5, (6, 3)):
        target = np.array(tip(angles))
        wanted = np.eye(3)[0] - target * target[0], angles[2] + 0.1
        close(step(target, angles + 0.1), wanted, 1e-9)
