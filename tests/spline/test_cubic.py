import numpy as np
import pytest

import quatjax as qj
from quatjax import spline

from assertions import all_finite, same_rotation, units


@pytest.mark.slow
def test_cubic_converges_on_many_wild_sequences_in_float32(rng):
    times = np.cumsum(10 ** rng.uniform(-1.5, 0.5, 30)).astype("float32")
    keys = units(rng, 30, 300, 4).astype("float32")
    all_finite(spline.interpolate(times, keys, times[:-1] + 0.01, method="cubic"))


@pytest.mark.long
def test_a_hundred_thousand_keys_and_queries(rng):
    times, t = np.cumsum(rng.uniform(0.5, 1.5, 100_000)), rng.uniform(2, 90_000, 100_000)
    keys = qj.from_axis_angle([1, 2, 2], 0.3 * times)
    same_rotation(
        spline.interpolate(times, keys, t, method="cubic"),
        qj.from_axis_angle([1, 2, 2], 0.3 * t),
        1e-9,
    )
