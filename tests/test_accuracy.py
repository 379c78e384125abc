"""Values and three derivatives against mpmath, at every angle, in machine epsilons."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import quatjax as qj
from quatjax._ground.arc import arc_ratio
from quatjax._ground.sinc import sinc_family

import exact
from assertions import units

pytestmark = [
    pytest.mark.rounding,
    pytest.mark.parametrize(
        "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)]
    ),
]


@pytest.mark.parametrize("name", exact.EXACT)
def test_forward_to_third_order_and_reverse(name, dtype):
    function = exact.quatjax_maps()[name]
    _, inputs, directions, wanted = exact.samples(name, dtype)
    got = exact.forward_derivatives(function, inputs, directions)
    assert all(x.dtype == dtype for x in got)
    worst = exact.errors(got, wanted).max(1)
    assert (worst <= exact.LIMITS).all(), worst

    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacrev(function)))(inputs), np.longdouble)
    reverse = (jacobians * directions[:, None]).sum(-1).astype(dtype)
    assert exact.errors([got[0], reverse], wanted)[1].max() <= exact.LIMITS[1]


def test_tiny_rotation_vectors_keep_their_digits(dtype, rng):
    v = (units(rng, 30, 3) * np.logspace(-30, -1, 30)[:, None]).astype(dtype)
    back = qj.to_rotvec(qj.from_rotvec(v))
    assert (np.abs(back - v).max(1) <= 8 * np.finfo(dtype).eps * np.abs(v).max(1)).all()


def test_many_turns(dtype):
    angles = np.array([10, 100, 1000, 12345], dtype)
    got = qj.exp(angles[:, None] * np.eye(3, dtype=dtype)[0])
    wanted = np.c_[np.cos(angles.astype(float)), np.sin(angles.astype(float))]
    assert np.abs(np.asarray(got)[:, :2] - wanted).max() <= 2 * np.finfo(dtype).eps
    huge = qj.exp(np.logspace(5, 18, 40, dtype=dtype)[:, None] * np.ones((1, 3), dtype))
    assert np.abs(qj.norm(huge) - 1).max() <= 4 * np.finfo(dtype).eps


def test_fitted_arc_ratio_and_six_derivatives(dtype):
    w = np.linspace(0, 1, 41, dtype=dtype)
    for order in range(7):
        with mpmath.workdps(40):
            wanted = [
                mpmath.diff(
                    lambda x: mpmath.hyp2f1(1, 1, 1.5, (1 - x) / 2), float(x), order
                )
                for x in w
            ]
        got = np.asarray(jax.jit(arc_ratio, static_argnums=1)(w, order), float)
        assert np.abs(got - np.array(wanted, float)).max() <= 2 * np.finfo(dtype).eps * abs(
            wanted[0]
        )


def test_fitted_sinc_family_against_bessel_functions(dtype):
    u = np.r_[0, np.logspace(-6, 2.5, 120)].astype(dtype)
    for k, got in enumerate(jax.jit(sinc_family, static_argnums=1)(jnp.asarray(u), 7)):
        with mpmath.workdps(40):
            first = 1 / mpmath.fac2(2 * k - 1)
            wanted = np.array(
                [first * mpmath.hyp0f1(k + 0.5, -float(x) / 4) for x in u], float
            )
        # Rounding √u moves the angle by up to its own size in epsilons.
        allowed = 3 * np.finfo(dtype).eps * float(first) * np.maximum(1, np.sqrt(u) / 4)
        assert (np.abs(np.asarray(got, float) - wanted) <= allowed).all(), k
