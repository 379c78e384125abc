import numpy as np
import pytest

from quatjax.least_squares import Term, cost

from scenes import offset


def test_the_cost_of_each_loss():
    lengths = np.array([0, 1, 3.0])
    wanted = {None: 5, "huber": 4.5, "cauchy": 2 * np.log(1.25 * 3.25), "truncated": 2.5}
    for loss, total in wanted.items():
        term = Term(
            offset,
            [("x", [0, 0, 0])],
            (np.outer(lengths, [0.6, 0.8]),),
            loss=loss,
            loss_scale=2,
        )
        assert cost([term], {"x": np.zeros((1, 2))}) == pytest.approx(total)
