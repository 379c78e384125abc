import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import close, units
from marks import hard_case, slow
from samples import J32, ONE32, Q32, ZERO32


def test_unwrap_along_another_axis(rng):
    path = np.asarray(3 * qj.from_axis_angle(units(rng, 2, 1, 3), np.linspace(0, 20, 30)))
    close(
        qj.unwrap(
            path * np.c_[np.ones(2), rng.choice([-1, 1], (2, 29))][..., None], axis=-2
        ),
        path,
        0,
    )
    with pytest.raises(ValueError, match="unwrap: `axis`"):
        qj.unwrap(path, axis=-1)


@hard_case
def test_small_angles_are_not_clamped():
    assert qj.angle_between(ONE32, qj.from_rotvec([0, 1e-6, 0])) == pytest.approx(
        1e-6, rel=1e-6
    )
    assert qj.angle([1, 0, 1e-30, 0]) == pytest.approx(2e-30, rel=1e-6, abs=0)
    close(jax.grad(qj.angle)(jnp.array([1, 0, 1e-30, 0])), 2 * J32, 1e-6)


@pytest.mark.slow
@hard_case
def test_equal_rotations_are_exactly_equal(rng):
    q = units(rng, 500, 4).astype("float32")
    for other in (q, -q):
        value, gradient = jax.value_and_grad(
            lambda a, b=other: qj.losses.geodesic(a, b).sum()
        )(q)
        assert value == 0
        assert not gradient.any()
    assert not jax.grad(qj.angle)(ONE32).any()


@hard_case
def test_angles_stay_in_range(rng):
    assert qj.angle(qj.pure(units(rng, 2000, 3))).max() <= np.float32(np.pi)


@hard_case
@pytest.mark.parametrize("sign", [1, slow(-1)])
def test_slerp_between_equal_or_opposite_ends(sign):
    def step(first, second):
        return qj.difference(
            Q32, qj.slerp(qj.retract(Q32, first), qj.retract(sign * Q32, second), 0.3)
        )

    close(qj.slerp(Q32, sign * Q32, 0.3), Q32, 2e-7)
    close(
        jax.jit(jax.jacrev(step, (0, 1)))(ZERO32, ZERO32),
        (0.7 * np.eye(3), 0.3 * np.eye(3)),
        1e-6,
    )
