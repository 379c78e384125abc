import numpy as np
import pytest

from quatjax.least_squares import Term, _padding, cost

from scenes import offset


def test_a_growing_problem_is_seldom_compiled(rng):
    x, y = rng.normal(size=(2, 200, 2))
    before = _padding._total._cache_size()
    for count in range(1, 200, 7):
        term = Term(offset, [("x", np.arange(count))], (y[:count],))
        wanted = 0.5 * np.sum((x - y)[:count] ** 2)
        assert cost([term], {"x": x[:count]}) == pytest.approx(wanted, rel=1e-13)
    assert _padding._total._cache_size() - before <= 3
