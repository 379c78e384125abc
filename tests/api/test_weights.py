import numpy as np
import pytest

from assertions import all_finite, close
from frameworks import Library
from marks import long


@pytest.mark.default_compiler
@pytest.mark.parametrize(
    ("name", "sizes", "options"),
    [
        ("align_points", (3, 3), {"scale": True}),
        ("align_vectors", (3, 3), {}),
        ("stats.mean", (4,), {}),
        ("stats.covariance", (4,), {}),
        ("se3.blend", (7,), {}),
    ],
)
@pytest.mark.parametrize("framework", [long("jax"), "torch"])
@pytest.mark.slow
def test_a_masked_value_is_absent(framework, name, sizes, options, rng):
    on = Library(framework, "float32")
    sets = [rng.normal(size=(6, size)) * 0.3 + np.eye(size)[0] for size in sizes]
    weights = np.r_[0, rng.uniform(0.5, 2, 5)]
    kept = [x[1:] for x in (*sets, weights)]
    wanted, slopes = on(name, *kept, **options), on.gradients(name, *kept, **options)
    for filler in (np.nan, np.inf, 3e38, 0):
        for k in range(len(sets)):
            spoilt = [x.copy() for x in sets]
            spoilt[k][0] = filler
            close(on(name, *spoilt, weights, **options), wanted, 1e-5)
            gradients = on.gradients(name, *spoilt, weights, **options)
            all_finite(gradients)
            close(tuple(x[1:] for x in gradients), slopes, 1e-4)
            close(gradients[k][0], 0, 0)
