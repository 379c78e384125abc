import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close, units
from definitions import product, unit
from marks import hard_case, in_both_precisions, long, slow
from samples import I32, J32, K32, ONE, ONE32, Q32, ZERO32, X, Y


@in_both_precisions
def test_tiny_rotation_vectors_keep_their_digits(dtype, rng):
    v = (units(rng, 30, 3) * np.logspace(-30, -1, 30)[:, None]).astype(dtype)
    back = qj.to_rotvec(qj.from_rotvec(v))
    assert (np.abs(back - v).max(1) <= 8 * np.finfo(dtype).eps * np.abs(v).max(1)).all()


@in_both_precisions
def test_many_turns(dtype):
    angles = np.array([10, 100, 1000, 12345], dtype)
    got = qj.exp(angles[:, None] * np.eye(3, dtype=dtype)[0])
    wanted = np.c_[np.cos(angles.astype(float)), np.sin(angles.astype(float))]
    assert np.abs(np.asarray(got)[:, :2] - wanted).max() <= 2 * np.finfo(dtype).eps
    huge = qj.exp(np.logspace(5, 18, 40, dtype=dtype)[:, None] * np.ones((1, 3), dtype))
    assert np.abs(qj.norm(huge) - 1).max() <= 4 * np.finfo(dtype).eps


@pytest.mark.default_compiler
def test_huge_vectors_still_give_rotations(on, rng):
    axes = units(rng, 60, 3)
    sizes = np.geomspace(1e6, np.finfo(on.dtype).max.item() / 2, 60)[:, None]
    for q in (on("exp", axes * sizes), on("retract", ONE, axes * sizes)):
        close(np.linalg.norm(q, axis=1), 1, 4 * on.eps)
        close(np.cross(q[:, 1:], axes), 0, 4 * on.eps)
    # So many turns leave only the shift along the axis.
    shift = on("se3.exp", np.c_[np.ones((60, 3)), axes * sizes])[:, 4:]
    close(shift, axes * axes.sum(1, keepdims=True), 1e-5)


@pytest.mark.parametrize("k", [1, 2])
def test_derivatives_of_powers_of_an_imaginary_quaternion(k):
    x, along = qj.pure(X), qj.pure(X * (X @ Y) / (X @ X))
    rest = qj.pure(Y) - along

    def change(n):
        return jax.jvp(lambda q: qj.power(q, n), (x,), (qj.pure(Y),))[1]

    close(change(2 * k), 2 * k * product(qj.power(x, 2 * k - 1), along))
    close(change(2 * k + 1), product(qj.power(x, 2 * k), (2 * k + 1) * along + rest))


def test_not_an_injectivity_radius_of_two_pi():
    n = unit(X)
    close(qj.log(qj.exp(3.1 * n), shortest=False), 3.1 * n)
    close(qj.log(qj.exp(3.2 * n), shortest=False), (3.2 - 2 * np.pi) * n)
    close(qj.log(qj.exp(1.6 * n)), (1.6 - np.pi) * n)


@hard_case
def test_gradients_at_the_identity():
    close(jax.grad(lambda v: qj.to_matrix(qj.from_rotvec(v))[1, 0])(ZERO32), [0, 0, 1], 0)
    for jacobian in (jax.jacfwd, jax.jacrev):
        close(jacobian(qj.to_rotvec)(ONE32), np.c_[ZERO32, 2 * np.eye(3)], 0)


@hard_case
@pytest.mark.parametrize("outer", [jax.jacfwd, long(jax.jacrev)])
@pytest.mark.parametrize("inner", [slow(jax.jacfwd), jax.jacrev])
def test_hessians_at_the_identity_in_every_nesting(outer, inner):
    def corner(v):
        return jax.lax.scan(lambda c, _: (c, qj.to_matrix(qj.from_rotvec(c))), v, length=1)[
            1
        ][0, 0, 0]

    close(jax.jit(outer(inner(corner)))(ZERO32), np.diag([0, -1, -1]), 1e-6)
    loss = jax.jit(
        outer(inner(lambda v: qj.losses.squared_geodesic(Q32, qj.retract(Q32, v))))
    )
    close(loss(ZERO32), 2 * np.eye(3), 2e-6)


@hard_case
@pytest.mark.parametrize("sign", [1, -1])
def test_half_turns_take_the_canonical_branch(sign):
    close(qj.to_rotvec(sign * I32), [np.pi, 0, 0], 5e-7)
    close(
        qj.to_rotvec(sign * (0.6 * J32 - 0.8 * K32)), [0, 0.6 * np.pi, -0.8 * np.pi], 1e-6
    )
    close(jax.jacrev(qj.to_rotvec)(sign * I32)[0, 0], -2 * sign, 1e-6)
    close(jax.grad(qj.angle)(sign * I32), -2 * sign * ONE32, 1e-6)
    close(
        jax.grad(qj.losses.squared_geodesic, 1)(ONE32, sign * I32),
        -4 * np.pi * sign * ONE32,
        1e-5,
    )
    close(qj.slerp(ONE32, sign * I32, 0.5), (ONE32 + I32) / np.sqrt(2), 1e-6)
