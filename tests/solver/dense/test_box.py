"""Fits that end on a bound, or start on one."""

import numpy as np
import pytest

from assertions import close
from marks import long

in_torch_first = pytest.mark.parametrize("either", [long("jax"), "torch"], indirect=True)
in_both_types = pytest.mark.parametrize("dtype", ["float32", "float64"])


@in_torch_first
@in_both_types
def test_a_bound_that_barely_holds_and_one_that_barely_does_not(either, dtype):
    def objective(seen):
        start = np.zeros((6, 1), dtype)
        found = either.q.fit(lambda x, y: x - y, start, seen, bounds=(-1, 1))
        return found.values.sum(), found

    margins = np.array([6e-4, 1e-5, 1e-2, -6e-4, -1e-5, -1e-2])[:, None]
    (_, found), (gradient,) = either.with_gradients(objective)(
        (margins + np.arange(3)).astype(dtype)
    )
    assert found.unique.all()
    close(found.values, np.minimum(1 + margins, 1), 3e-7)
    close(gradient, np.tile((margins < 0) / 3, 3), 1e-6)


@in_torch_first
@in_both_types
def test_a_bound_with_an_infinite_slope(either, dtype):
    """The slope √a is best below 0, and then at 2, from inside and from the bound."""

    def objective(seen):
        found = either.q.fit(
            lambda p, x, y: either.xp.sqrt(p[0]) * x + p[1] - y,
            np.array([[1, 0], [0, 0], [0, 2]] * 2, dtype),
            (np.tile([1, 2, 3], (6, 1)).astype(dtype), seen),
            bounds=([0, -np.inf], None),
        )
        return found.values[:, 1].sum() + found.cost.sum(), found

    seen = np.repeat([[3, 2, 1], [3, 5, 7]], 3, 0).astype(dtype)
    (_, found), (gradient,) = either.with_gradients(objective)(seen)
    assert found.unique.all()
    close(
        (found.values, found.cost),
        (np.repeat([[0, 2], [4, 1]], 3, 0), [1, 1, 1, 0, 0, 0]),
        1e-5,
    )
    close(gradient, np.tile([4 / 3, 1 / 3, -2 / 3], (6, 1)), 1e-4)


def test_an_infinite_slope_at_an_upper_bound_that_is_not_zero(qt):
    times = np.array([[1, 2, 3]], "float32")
    found = qt.fit(
        lambda p, x: (1 - p[0]).sqrt() * x + p[1] + x,
        0 * times[:, :2],
        times,
        bounds=(None, [1, 9]),
    )
    close(tuple(found[:2]), ([[1, -2]], [1]), 1e-6)
