import itertools
import operator

import numpy as np
import pytest

from quatjax._numerics.entries import entry

X, Y = np.array([0.3, -2]), np.array([5.0, 0.7])
ENTRIES = [*map(entry, (0, 1, -1, 2.5, -0.5, X, Y)), -entry(X), -entry(Y)]


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
def test_arithmetic_is_that_of_the_values(operation):
    for a, b in itertools.product(ENTRIES, repeat=2):
        assert np.all(operation(a, b).value == operation(a.value, b.value))


def test_zeros_ones_and_signs_cost_no_operation():
    assert (entry(X) * entry(0)).array is None
    assert (entry(0) - entry(X) * entry(-1) + entry(Y) * 0).value is X
