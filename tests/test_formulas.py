"""Each closed form against automatic differentiation or an independent definition.

Tests named `test_not_*` hold the line against slips that are common in the literature.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import quatjax as qj
from quatjax import se3

from assertions import close, same_rotation, units

X, Y = np.array([0.3, -0.8, 0.5]), np.array([-0.4, 0.2, 0.9])
ZERO, ONE = np.zeros(3), np.eye(4)[0]
Q = np.array([0.5, -0.1, 0.7, 0.5])
frames = pytest.mark.parametrize("frame", ["body", "spatial"])


def hat(x):
    return np.cross(np.eye(3), x)


def product(a, b):
    return jnp.r_[
        a[0] * b[0] - a[1:] @ b[1:], a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
    ]


def conjugate(q):
    return q * np.array([1.0, -1, -1, -1])


def unit(q):
    return q / jnp.linalg.norm(q)


def exp(x):
    return jnp.r_[jnp.cos(jnp.linalg.norm(x)), jnp.sin(jnp.linalg.norm(x)) * unit(x)]


def polar(q):
    return jnp.arctan2(jnp.linalg.norm(q[1:]), q[0]), unit(q[1:])


def log(q):
    return polar(q)[0] * polar(q)[1]


def adjoint(q):
    return jnp.stack(
        [product(product(unit(q), e), conjugate(unit(q)))[1:] for e in np.eye(4)[1:]], 1
    )


def slerp(x):
    return product(unit(x[:4]), exp(x[8] * log(product(conjugate(x[:4]), x[4:8]))))


def se3_exp(twist):
    angle, cross = jnp.linalg.norm(twist[3:]), jnp.cross(twist[3:], twist[:3])
    bend = (angle - jnp.sin(angle)) / angle**3 * jnp.cross(twist[3:], cross)
    return jnp.r_[
        exp(twist[3:] / 2), twist[:3] + (1 - jnp.cos(angle)) / angle**2 * cross + bend
    ]


def se3_log(pose):
    v = 2 * log(pose[:4])
    shifts = jax.jacfwd(lambda rho: se3_exp(jnp.r_[rho, v])[4:])(ZERO)
    return jnp.r_[jnp.linalg.solve(shifts, pose[4:]), v]


RULES = {
    "exp": (qj.exp, exp, X),
    "log": (qj.log, log, 1.7 * Q),
    "adjoint": (qj.adjoint, adjoint, 1.7 * Q),
    "gnomonic": (qj.gnomonic, lambda q: q[1:] / q[0], 1.7 * Q),
    "sqrt": (
        qj.sqrt,
        lambda q: jnp.linalg.norm(q) ** 0.5 * unit(q + jnp.linalg.norm(q) * ONE),
        -1.7 * Q,
    ),
    "slerp": (lambda x: qj.slerp(x[:4], x[4:8], x[8]), slerp, np.r_[1.7 * Q, 1, Y, 1.3]),
    "se3.exp": (se3.exp, se3_exp, np.r_[Y, 3 * X]),
    "se3.log": (se3.log, se3_log, np.r_[1.7 * Q, Y]),
}


@pytest.mark.parametrize("name", RULES)
def test_custom_rules_match_differentiating_the_definition(name):
    function, definition, x = RULES[name]
    assert "custom_jvp" in str(jax.make_jaxpr(function)(x))
    with jax.disable_jit():
        close(function(x), definition(x))
        close(jax.jacfwd(function)(x), jax.jacfwd(definition)(x))


def per_step(function, q, frame):
    def moved(b):
        step = jnp.r_[1, b]
        return function(product(q, step) if frame == "body" else product(step, q))

    return jax.jacfwd(moved)(ZERO)


@frames
def test_jacobians_per_step(frame):
    close(qj.log_jacobian(-2 * Q, frame=frame), per_step(log, Q, frame))
    close(qj.gnomonic_jacobian(Q, frame=frame), per_step(lambda q: q[1:] / q[0], Q, frame))
    close(qj.polar_jacobian(-Q, frame=frame), per_step(polar, -Q, frame))
    close(
        qj.exp_jacobian(qj.log(Q), frame=frame) @ qj.log_jacobian(Q, frame=frame), np.eye(3)
    )


@frames
@pytest.mark.parametrize("size", [0, 1e-9, 1e-3, 1, 5])
def test_jacobians_of_the_exponentials_against_frechet_derivatives(frame, size):
    def matrix(twist):
        return np.block([[hat(twist[3:]), twist[:3, None]], [np.zeros(4)]])

    twist = np.r_[3 * Y, size * X]
    columns = []
    for direction in np.eye(6):
        value, change = expm_frechet(matrix(twist), matrix(direction))
        step = (
            np.linalg.inv(value) @ change
            if frame == "body"
            else change @ np.linalg.inv(value)
        )
        columns.append(np.r_[step[:3, 3], step[2, 1], step[0, 2], step[1, 0]])
    wanted = np.array(columns).T
    close(se3.to_matrix(se3.exp(twist)), expm(matrix(twist)))
    close(se3.jacobian(twist, frame=frame), wanted)
    close(se3.jacobian(twist, frame=frame, inverse=True), np.linalg.inv(wanted))
    close(qj.rotvec_jacobian(twist[3:], frame=frame), wanted[3:, 3:])
    close(
        qj.rotvec_jacobian(twist[3:], frame=frame, inverse=True),
        np.linalg.inv(wanted[3:, 3:]),
    )
    close(qj.exp_jacobian(twist[3:] / 2, frame=frame), wanted[3:, 3:])


def test_hessian_of_exp():
    close(qj.exp_hessian(3 * X), jax.jit(jax.hessian(exp))(3 * X))


@pytest.mark.parametrize("k", [1, 2])
def test_derivatives_of_powers_of_an_imaginary_quaternion(k):
    x, along = qj.pure(X), qj.pure(X * (X @ Y) / (X @ X))
    rest = qj.pure(Y) - along

    def change(n):
        return jax.jvp(lambda q: qj.power(q, n), (x,), (qj.pure(Y),))[1]

    close(change(2 * k), 2 * k * product(qj.power(x, 2 * k - 1), along))
    close(change(2 * k + 1), product(qj.power(x, 2 * k), (2 * k + 1) * along + rest))


def test_cayley_is_its_own_inverse_and_gives_the_root():
    def cayley(q):
        return product(ONE - q, qj.inverse(ONE + q))

    close(qj.cayley(X), cayley(qj.pure(X)))
    for q in (Q, -Q):
        close(qj.pure(qj.cayley_inverse(q)), cayley(q))
        close(qj.sqrt(q), unit(ONE - cayley(q)))


def test_rotation_between_vectors():
    close(
        qj.between(X, Y),
        unit(np.r_[np.linalg.norm(X) * np.linalg.norm(Y) + X @ Y, np.cross(X, Y)]),
    )


def test_projection_onto_a_geodesic_is_the_nearest_point(rng):
    q, base = units(rng, 2, 20, 4)
    nearest, alpha = qj.project_to_geodesic(q, 3 * X, base)
    close(nearest, qj.retract(base, 2 * alpha[:, None] * unit(X)[None]))
    assert (np.abs(alpha) <= np.pi / 2).all()
    others = qj.retract(
        base, np.linspace(0, 2 * np.pi, 500)[:, None, None] * unit(X)[None, None]
    )
    assert (
        qj.angle_between(q, nearest) <= qj.angle_between(q, others).min(0) + 1e-12
    ).all()
    close(qj.project_to_geodesic([0, -1, 0, 0], [1, 0, 0])[1], np.pi / 2)


def test_swing_and_twist(rng):
    q = np.r_[units(rng, 20, 4), np.eye(4)]
    swing, twist = qj.swing_twist(q, [0, 0, 2])
    close(qj.multiply(swing, twist), q)
    close(np.c_[swing[:, 3], twist[:, 1:3]], 0)


def test_euler_factors_lie_where_the_line_meets_the_saddle():
    first, middle, _ = qj.factorize(Q, np.eye(3))
    x, y, g = first[1] / first[0], middle[2] / middle[0], Q[1:] / Q[0]
    heading = np.eye(3)[2] + np.cross(g, np.eye(3)[2]) + g * g[2]
    close(np.cross(np.array([x, y, x * y]) - g, heading), 0)


def test_lie_algebra():
    x, y = qj.pure(X), qj.pure(Y)
    close(qj.pure(qj.bracket(X, Y)), product(x, y) - product(y, x))
    close(qj.ad(X), jax.jacfwd(lambda t: adjoint(ONE + t * x))(0.0))
    close(qj.hat(X), hat(X))
    close(qj.vee(hat(X) + np.outer(Y, Y)), X)


def test_distances_and_losses():
    a, b = Q, -unit(np.r_[1, Y])
    close(qj.distance(a, b, shortest=False), np.arccos(a @ b))
    close(qj.distance(a, b), np.arccos(abs(a @ b)))
    close(qj.losses.squared_geodesic(a, b), 4 * np.arccos(abs(a @ b)) ** 2)
    close(qj.losses.chordal(a, b), ((adjoint(a) - adjoint(b)) ** 2).sum())
    close(qj.nlerp(a, b, 0.3), unit(0.7 * a - 0.3 * b))
    close(qj.slerp(a, b, 1.0, shortest=False), b)


def test_dual_quaternions():
    a, b = np.r_[Q, X], np.r_[unit(np.r_[1, Y]), Y]
    close(se3.to_dual(a), np.r_[Q, product(np.r_[0, X], Q) / 2])
    half = np.linalg.inv(se3.to_matrix(a)) @ se3.to_matrix(se3.interpolate(a, b, 0.5))
    close(se3.to_matrix(a) @ half @ half, se3.to_matrix(b))
    close(
        se3.blend([a, b * np.repeat([-1, 1], [4, 3])], [2, 2]), se3.interpolate(a, b, 0.5)
    )


def test_not_a_cross_product_for_the_second_derivative_of_exp():
    close(np.einsum("kij,i,j->k", qj.exp_hessian(ZERO), X, Y), -(X @ Y) * ONE)


def test_not_a_whole_turn_of_the_transverse_step():
    across, angle = np.cross(X, Y), np.linalg.norm(X)
    close(
        qj.exp_jacobian(X) @ across, np.sin(angle) / angle * adjoint(exp(-X / 2)) @ across
    )


def test_not_a_difference_of_basis_functions():
    angles, u = np.array([0.1, 0.9, 0.4, 1.3]), 0.3
    basis = (
        np.array(
            [(1 - u) ** 3, 3 * u**3 - 6 * u**2 + 4, -3 * u**3 + 3 * u**2 + 3 * u + 1, u**3]
        )
        / 6
    )
    close(qj.angle(qj.spline.bspline(qj.from_axis_angle(X, angles), u)), basis @ angles)


def test_not_the_skew_part_for_the_axis_of_a_half_turn():
    same_rotation(
        qj.from_matrix(2 * np.outer(unit(X), unit(X)) - np.eye(3)), np.r_[0, unit(X)]
    )


def test_not_a_mean_started_at_the_identity():
    close(qj.angle(qj.stats.mean(qj.from_axis_angle(X, [170, 190], degrees=True))), np.pi)


def test_not_an_injectivity_radius_of_two_pi():
    n = unit(X)
    close(qj.log(qj.exp(3.1 * n), shortest=False), 3.1 * n)
    close(qj.log(qj.exp(3.2 * n), shortest=False), (3.2 - 2 * np.pi) * n)
    close(qj.log(qj.exp(1.6 * n)), (1.6 - np.pi) * n)


def test_not_a_positive_killing_form():
    close(qj.killing(X, Y), np.trace(4 * hat(X) @ hat(Y)))


def test_not_a_gnomonic_derivative_without_its_factor_q():
    dq = product(Q, np.r_[0, Y])
    close(jax.jvp(qj.gnomonic, (Q,), (dq,))[1], (dq / Q[0] - dq[0] / Q[0] ** 2 * Q)[1:])


def test_not_the_stiffness_of_the_half_angle():
    hessian = jax.jit(jax.hessian(lambda x: Y @ qj.rotate(qj.exp(x), X)))(ZERO)
    close(qj.geometric_stiffness(X, Y), (hat(X) @ hat(Y) + hat(Y) @ hat(X)) / 2)
    close(hessian, 4 * qj.geometric_stiffness(X, Y))


def test_not_swapped_parts_in_a_reflection():
    n = np.r_[0, unit(Y)]
    mirrored = product(product(n, np.r_[0, X]), n)[1:]
    close(qj.reflect(X, Y), mirrored)
    close(qj.project(X, Y), (X - mirrored) / 2)
    close(qj.reject(X, Y), (X + mirrored) / 2)


def test_not_cancelling_near_the_negative_reals():
    np.testing.assert_allclose(qj.sqrt([-1, 0, 1e-12, 0]), [5e-13, 0, 1, 0], rtol=1e-14)
    np.testing.assert_allclose(
        qj.between([1, 0, 0], [-1, 1e-12, 0]), [5e-13, 0, 0, 1], rtol=1e-14
    )
    np.testing.assert_allclose(
        qj.cayley_inverse([-1, 0, 1e-12, 0]), [0, -2e12, 0], rtol=1e-14
    )


def test_not_euler_factors_through_the_gnomonic_chart():
    for q in (*np.eye(4), np.r_[0, unit(X)]):
        first, middle, last = qj.factorize(q, np.eye(3))
        close(product(product(first, middle), last), q)


def test_not_an_arccos():
    assert qj.polar(exp(1e-10 * unit(X)))[0] == pytest.approx(1e-10, rel=1e-14, abs=0)


def test_not_an_axis_over_the_full_sine_nor_a_transposed_turn_about_y():
    close(qj.to_axis_angle(exp(0.6 * unit(X))), (unit(X), 1.2))
    close(qj.rotate(qj.from_euler([90], "y", degrees=True), [0, 0, 1]), [1, 0, 0])


def test_not_an_epsilon_in_the_norm():
    close(qj.normalize(1e-25 * Q), Q)


def test_not_an_inverse_over_the_norm_nor_in_the_same_order():
    a, b = 2 * Q, np.r_[1, Y]
    close(qj.inverse(a), conjugate(a) / 4)
    close(qj.inverse(product(a, b)), product(qj.inverse(b), qj.inverse(a)))
