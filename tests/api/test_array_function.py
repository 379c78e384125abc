import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close
from marks import hard_case
from samples import I32, J32, K32


@hard_case
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision(dtype):
    result = qj.log(qj.identity(dtype=dtype))
    assert result.dtype == dtype
    assert not result.any()
    assert qj.rotate(qj.random(jax.random.key(0), dtype=dtype), [1, 2, 3]).dtype == dtype


@hard_case
def test_plain_values():
    close(qj.rotate(qj.identity(), [1000.25, 0, 0]), [1000.25, 0, 0], 0)
    close(qj.from_rotvec([1, 0, 0]), [0.87758256, 0.47942554, 0, 0], 1e-7)
    close(qj.multiply([I32] * 3, [J32] * 3), [K32] * 3, 0)
    assert qj.to_matrix(np.zeros((0, 4))).shape == (0, 3, 3)
    close(jax.grad(lambda x: qj.from_rotvec([x, 0, 0])[1])(0.0), 0.5, 0)


def test_mixed_types_are_promoted_even_under_strict_promotion():
    q = qj.identity(dtype="float32")
    assert qj.rotate(q, [1.0, 2, 3]).dtype == qj.slerp(q, q, 0.5).dtype == "float32"
    assert qj.rotate(q, np.ones(3, int)).dtype == "float32"
    assert qj.rotate(q, np.ones(3)).dtype == "float64"
    assert qj.multiply(q.astype("float16"), q.astype("bfloat16")).dtype == "float32"
