import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite, close, units
from definitions import unit
from marks import hard_case
from samples import X, Y


def test_rotation_between_vectors():
    close(
        qj.between(X, Y),
        unit(np.r_[np.linalg.norm(X) * np.linalg.norm(Y) + X @ Y, np.cross(X, Y)]),
    )


def test_not_cancelling_near_the_negative_reals():
    np.testing.assert_allclose(qj.sqrt([-1, 0, 1e-12, 0]), [5e-13, 0, 1, 0], rtol=1e-14)
    np.testing.assert_allclose(
        qj.between([1, 0, 0], [-1, 1e-12, 0]), [5e-13, 0, 0, 1], rtol=1e-14
    )
    np.testing.assert_allclose(
        qj.cayley_inverse([-1, 0, 1e-12, 0]), [0, -2e12, 0], rtol=1e-14
    )


@pytest.mark.slow
@hard_case
def test_opposite_and_nearly_opposite_vectors(rng):
    u = np.r_[np.eye(3), units(rng, 200, 3)].astype("float32")
    gradient = jax.jit(jax.grad(lambda u, v: qj.between(u, v).sum(), (0, 1)))
    for v in (-u, -0.3 * u, -u + 1e-6 * units(rng, 203, 3), -u + 1e-3 * units(rng, 203, 3)):
        close(
            qj.rotate(qj.between(u, v), u),
            v / np.linalg.norm(v, axis=1, keepdims=True),
            2e-6,
        )
        all_finite(gradient(u, v))
