import jax
import numpy as np
import pytest
from scipy import stats

import quatjax as qj
from quatjax import se3

from assertions import close, units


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


@pytest.mark.parametrize("count", [300, 4097])
def test_a_grid_covers_better_than_random_samples(count, rng):
    q = np.asarray(qj.grid(count))
    close(np.linalg.norm(q, axis=1), 1)
    probes = units(rng, 3000, 4)
    ours, random = (
        2 * np.arccos(abs(probes @ x.T).max(1)).max() for x in (q, units(rng, count, 4))
    )
    # Balls of this radius have the volume of all rotations together.
    assert ours < 1.6 * (6 * np.pi / count) ** (1 / 3) < random
    close(q.T @ q / count, np.eye(4) / 4, 0.01)


def test_a_grid_of_any_count():
    assert qj.grid(0).shape == (0, 4)
    assert qj.grid(1, "float32").dtype == "float32"
    with pytest.raises(ValueError, match=r"grid: `count`.*got 2.5"):
        qj.grid(2.5)
