"""Small inputs that break other rotation libraries, with JAX as users get it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite, close, same_rotation, units

pytestmark = [pytest.mark.rounding, pytest.mark.usefixtures("jax_defaults")]
ONE, I, J, K = np.eye(4, dtype="float32")  # noqa: E741
ZERO = np.zeros(3, "float32")
Q = np.array([0.5, -0.1, 0.7, 0.5], "float32")


def test_gradients_at_the_identity():
    close(jax.grad(lambda v: qj.to_matrix(qj.from_rotvec(v))[1, 0])(ZERO), [0, 0, 1], 0)
    for jacobian in (jax.jacfwd, jax.jacrev):
        close(jacobian(qj.to_rotvec)(ONE), np.c_[ZERO, 2 * np.eye(3)], 0)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_hessians_at_the_identity_in_every_nesting(outer, inner):
    def corner(v):
        return jax.lax.scan(lambda c, _: (c, qj.to_matrix(qj.from_rotvec(c))), v, length=1)[
            1
        ][0, 0, 0]

    close(jax.jit(outer(inner(corner)))(ZERO), np.diag([0, -1, -1]), 1e-6)
    loss = jax.jit(outer(inner(lambda v: qj.losses.squared_geodesic(Q, qj.retract(Q, v)))))
    close(loss(ZERO), 2 * np.eye(3), 2e-6)


def test_small_rotation_with_a_translation():
    assert jax.jacfwd(qj.se3.exp)(jnp.array([1.0, 0, 0, 0, 0, 0]))[5, 5] == 0.5
    assert qj.se3.exp([1, 0, 0, 0, 0, 1e-4])[5] == pytest.approx(5e-5, rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_half_turns_take_the_canonical_branch(sign):
    close(qj.to_rotvec(sign * I), [np.pi, 0, 0], 5e-7)
    close(qj.to_rotvec(sign * (0.6 * J - 0.8 * K)), [0, 0.6 * np.pi, -0.8 * np.pi], 1e-6)
    close(jax.jacrev(qj.to_rotvec)(sign * I)[0, 0], -2 * sign, 1e-6)
    close(jax.grad(qj.angle)(sign * I), -2 * sign * ONE, 1e-6)
    close(
        jax.grad(qj.losses.squared_geodesic, 1)(ONE, sign * I),
        -4 * np.pi * sign * ONE,
        1e-5,
    )
    close(qj.slerp(ONE, sign * I, 0.5), (ONE + I) / np.sqrt(2), 1e-6)


def test_from_matrix():
    half_turn = np.diag([1.0, -1, -1])
    close(qj.from_matrix(half_turn), I, 1e-7)
    all_finite(jax.jacrev(qj.from_matrix)(half_turn))
    close(qj.from_matrix(2 * qj.to_matrix(Q)), Q, 3e-7)
    close(qj.from_matrix(np.round(qj.to_matrix(Q), 4)), Q, 1e-4)
    singular = np.outer([0.3, 0.7, 0.1], [1.1, 0.2, 0.9]) + np.outer(
        [1, 0.2, 0], [0.3, 1, 0.7]
    )
    for bad in (np.diag([-1.0, 1, 1]), np.zeros((3, 3)), singular, np.full((3, 3), np.inf)):
        assert np.isnan(qj.from_matrix(bad)).all()


def test_a_transposed_pose_matrix_is_no_pose():
    assert np.isnan(qj.se3.from_matrix(qj.se3.to_matrix([*Q, 1, 2, 3]).T)).all()


def test_gimbal_lock():
    q = qj.from_euler([0.3, np.pi / 2, 0.1], "xyz")
    same_rotation(qj.from_euler(qj.to_euler(q, "xyz"), "xyz"), q, 1e-6)
    all_finite(jax.jacrev(lambda q: qj.to_euler(q, "xyz"))(q))


def test_nearest_rotation():
    gradient = jax.jit(jax.grad(lambda m: qj.to_matrix(qj.nearest_rotation(m))[1, 0]))
    close(gradient(np.eye(3)), [[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]], 1e-6)
    tied, zero = np.diag([2.0, 1, -1]), np.zeros((3, 3))
    close(qj.rotate(qj.nearest_rotation(tied), [1, 0, 0]), [1, 0, 0], 1e-6)
    close(qj.nearest_rotation(zero), ONE, 0)
    all_finite([gradient(tied), gradient(zero)])
    shear = qj.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]])
    close(qj.to_rotvec(shear, degrees=True), [0, 0, -26.565], 1e-3)


def test_ties_in_rounding_are_decided_alike_for_all_components(rng):
    """At a rotation, all three curvatures tie and its columns' dot product is noise."""
    q, weights = (
        units(rng, 3000, 4).astype("float32"),
        rng.normal(size=(3000, 4)).astype("float32"),
    )
    q, m = qj.canonical(q), qj.to_matrix(q)
    gradient = jax.jit(jax.grad(lambda m: (qj.nearest_rotation(m) * weights).sum()))(m)
    close(gradient, m @ qj.hat(qj.multiply(qj.conjugate(q), weights)[:, 1:]) / 4, 1e-5)
    close(qj.from_6d(qj.to_6d(q)), q, 1e-6)
    opposite = qj.multiply(q, qj.pure(units(rng, 3000, 3)))
    for halfway in (qj.slerp, qj.nlerp, functools.partial(qj.slerp, shortest=False)):
        close(qj.angle_between(halfway(q, opposite, 0.5), opposite), np.pi / 2, 1e-5)


def test_small_angles_are_not_clamped():
    assert qj.angle_between(ONE, qj.from_rotvec([0, 1e-6, 0])) == pytest.approx(
        1e-6, rel=1e-6
    )
    assert qj.angle([1, 0, 1e-30, 0]) == pytest.approx(2e-30, rel=1e-6, abs=0)
    close(jax.grad(qj.angle)(jnp.array([1, 0, 1e-30, 0])), 2 * J, 1e-6)


def test_equal_rotations_are_exactly_equal(rng):
    q = units(rng, 500, 4).astype("float32")
    for other in (q, -q):
        value, gradient = jax.value_and_grad(
            lambda a, b=other: qj.losses.geodesic(a, b).sum()
        )(q)
        assert value == 0
        assert not gradient.any()
    assert not jax.grad(qj.angle)(ONE).any()


def test_angles_stay_in_range(rng):
    assert qj.angle(qj.pure(units(rng, 2000, 3))).max() <= np.float32(np.pi)


def test_no_epsilon_is_added():
    for size in (1e-13, 1e-35, 1e35):
        close(qj.normalize([size, 0, 0, 0]), ONE, 0)
        assert qj.norm([0, size, 0, 0]) == np.float32(size)
    assert qj.inverse([1e-25, 0, 0, 0])[0] == pytest.approx(1e25)


def test_lengths_out_of_range_give_no_plausible_rotation():
    for size in (1e-25, 1e25):
        assert np.isnan(qj.rotate(size * Q, [1, 0, 0])).all()
        assert not np.isfinite(qj.to_matrix(size * Q)).all()


def test_derivatives_at_extreme_lengths():
    hessian = jax.jit(jax.hessian(lambda q: qj.to_rotvec(q)[0] + qj.to_matrix(q)[0, 1]))
    for size in (1e-15, 1e15):
        close(np.asarray(hessian(size * Q), float) * size**2, hessian(Q), 1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_slerp_between_equal_or_opposite_ends(sign):
    def step(first, second):
        return qj.difference(
            Q, qj.slerp(qj.retract(Q, first), qj.retract(sign * Q, second), 0.3)
        )

    close(qj.slerp(Q, sign * Q, 0.3), Q, 2e-7)
    close(
        jax.jit(jax.jacrev(step, (0, 1)))(ZERO, ZERO),
        (0.7 * np.eye(3), 0.3 * np.eye(3)),
        1e-6,
    )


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
    assert not np.any(gradient(u, -u))


def test_open_axes_are_x_with_derivative_zero():
    close(qj.polar(ONE), (0, [1, 0, 0]), 0)
    close(qj.polar(-ONE), (np.pi, [1, 0, 0]), 3e-7)
    close(qj.sqrt(-ONE), I, 0)
    close(qj.log(-ONE, shortest=False), [np.pi, 0, 0], 3e-7)
    for q in (ONE, -ONE):
        assert not any(x.any() for x in jax.jacrev(qj.polar)(q))
        assert not any(x.any() for x in jax.jacrev(qj.to_axis_angle)(q))
    close(jax.jacrev(qj.sqrt)(-ONE), -0.5 * np.outer(I, ONE), 0)  # only the length moves
    close(qj.slerp(Q, -Q, 0.5, shortest=False), qj.multiply(Q, I), 3e-7)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision(dtype):
    result = qj.log(qj.identity(dtype=dtype))
    assert result.dtype == dtype
    assert not result.any()
    assert qj.rotate(qj.random(jax.random.key(0), dtype=dtype), [1, 2, 3]).dtype == dtype


def test_plain_values():
    close(qj.rotate(qj.identity(), [1000.25, 0, 0]), [1000.25, 0, 0], 0)
    close(qj.from_rotvec([1, 0, 0]), [0.87758256, 0.47942554, 0, 0], 1e-7)
    close(qj.multiply([I] * 3, [J] * 3), [K] * 3, 0)
    assert qj.to_matrix(np.zeros((0, 4))).shape == (0, 3, 3)
    close(jax.grad(lambda x: qj.from_rotvec([x, 0, 0])[1])(0.0), 0.5, 0)


def test_a_million_steps_do_not_drift(rng):
    omega = (rng.normal(size=(1_000_000, 3)) + np.array([0, 0, 1])).astype("float32")

    def last_x(omega):
        path = qj.kinematics.integrate(ONE, omega, 0.005)
        return qj.rotate(path[-1], [1, 0, 0])[0], path

    gradient, path = jax.jit(jax.grad(last_x, has_aux=True))(omega)
    assert np.abs(np.linalg.norm(np.asarray(path, float), axis=1) - 1).max() < 3 * 2.0**-23
    # A rate at step k turns the end about the axis R_k · dω.
    lever = np.cross(qj.rotate(path[-1], [1, 0, 0]), [1, 0, 0])
    close(gradient[::9973] / 0.005, qj.rotate(qj.conjugate(path[1::9973]), lever), 2e-2)


def test_unix_times(rng):
    keys, times, t = units(rng, 4, 4), np.array([0, 0.5, 1.25, 2]), np.array([0.25, 1.5])
    wanted = qj.spline.interpolate(times, keys, t)
    close(qj.spline.interpolate(times + 1.3e9, keys, t + 1.3e9), wanted, 0)
    nanoseconds = [(x * 1e9).astype(int) + 1_300_000_000_000_000_001 for x in (times, t)]
    close(qj.spline.interpolate(nanoseconds[0], keys, nanoseconds[1]), wanted, 1e-6)
    with pytest.raises(ValueError, match="`times` must increase"):
        qj.spline.interpolate(jnp.asarray(times + 1.3e9), keys, t + 1.3e9)
    with pytest.raises(ValueError, match="`t` must resolve"):
        qj.spline.interpolate(times + 1.3e9, keys, jnp.asarray(t + 1.3e9))
    assert np.isnan(jax.jit(qj.spline.interpolate)(times + 1.3e9, keys, t + 1.3e9)).all()


DEGENERATE = [
    (qj.sqrt, [-ONE, 0 * ONE, -ONE + 1e-20 * J]),
    (qj.general_log, [-ONE, ONE, ONE + 1e-30 * J]),
    (qj.polar, [ONE, -ONE]),
    (qj.polar_jacobian, [ONE, -ONE]),
    (qj.cayley_inverse, [ONE, I, -ONE + 1e-5 * J]),
    (qj.angle, [ONE, -ONE, I]),
    (lambda q: qj.slerp(ONE, q, 0.5, shortest=False), [ONE, -ONE, I]),
    (lambda q: qj.swing_twist(q, [0, 0, 1]), [ONE, I, K]),
    (lambda q: qj.to_euler(q, "ZYZ"), [ONE, I, K]),
    (lambda q: qj.factorize(q, np.eye(3)), [ONE + J, I, K]),
    (lambda q: qj.between([1, 0, 0], q[1:]), [I, -I]),
    (lambda q: qj.from_6d(jnp.r_[q[:3], q[1:]]), [0 * ONE, ONE, K, ONE + I + J + K]),
    (lambda q: qj.nearest_rotation(jnp.diag(q[:3])), [0 * ONE, ONE, -ONE - I - J]),
    (lambda q: qj.power(q, 2), [0 * ONE, -ONE]),
]


@pytest.mark.parametrize(("function", "points"), DEGENERATE)
def test_debug_nans_stays_quiet_at_degenerate_inputs(function, points):
    with jax.disable_jit(), jax.debug_nans(True):
        for q in map(jnp.asarray, points):
            value, pull_back = jax.vjp(function, q)
            all_finite((value, pull_back(jax.tree.map(jnp.ones_like, value))))
