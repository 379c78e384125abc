import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from marks import hard_case
from samples import Q32


@hard_case
def test_small_rotation_with_a_translation():
    assert jax.jacfwd(qj.se3.exp)(jnp.array([1.0, 0, 0, 0, 0, 0]))[5, 5] == 0.5
    assert qj.se3.exp([1, 0, 0, 0, 0, 1e-4])[5] == pytest.approx(5e-5, rel=1e-6)


@hard_case
def test_a_transposed_pose_matrix_is_no_pose():
    assert np.isnan(qj.se3.from_matrix(qj.se3.to_matrix([*Q32, 1, 2, 3]).T)).all()
