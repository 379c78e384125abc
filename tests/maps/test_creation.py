import jax
import numpy as np
import pytest
from scipy import stats

import quatjax as qj
from quatjax import se3


def test_random_is_uniform():
    q = qj.random(jax.random.key(0), 20_000)
    assert stats.kstest(qj.angle(q), lambda x: (x - np.sin(x)) / np.pi).pvalue > 0.01
    assert stats.kstest(qj.rotate(q, [1, 0, 0])[:, 2], "uniform", (-1, 2)).pvalue > 0.01


def test_creation_options():
    assert qj.identity((2, 0), "float32").shape == (2, 0, 4)
    assert se3.identity(3, "float16").dtype == "float16"
    with pytest.raises(TypeError, match=r"identity: `dtype`.*int32"):
        qj.identity(dtype="int32")
    with pytest.raises(ValueError, match=r"random: `shape`.*-1"):
        qj.random(jax.random.key(0), (-1,))
    with pytest.raises(ValueError, match=r"Pose: `wxyz_xyz`.*\(4,\)"):
        qj.Pose(qj.identity())
    with pytest.raises(TypeError, match="use `apply`"):
        qj.Rotation(qj.identity()) @ np.ones(3)
