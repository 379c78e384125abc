"""Generated inputs for the property tests."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays


def vectors(size, bound):
    return arrays(float, size, elements=st.floats(-bound, bound, allow_subnormal=False))


rotations = (
    vectors(4, 1).filter(lambda q: q @ q > 1e-3).map(lambda q: q / np.linalg.norm(q))
)
points, steps = vectors(3, 10), vectors(3, 1.8)
