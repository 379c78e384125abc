import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import quatjax as qj
from quatjax import se3

from assertions import close
from definitions import adjoint, exp, hat, log, polar, product
from samples import ONE, ZERO, Q, X, Y

frames = pytest.mark.parametrize("frame", ["body", "spatial"])


def per_step(function, q, frame):
    def moved(b):
        step = jnp.r_[1, b]
        return function(product(q, step) if frame == "body" else product(step, q))

    return jax.jacfwd(moved)(ZERO)


@pytest.mark.slow
@frames
def test_jacobians_per_step(frame):
    close(qj.log_jacobian(-2 * Q, frame=frame), per_step(log, Q, frame))
    close(qj.gnomonic_jacobian(Q, frame=frame), per_step(lambda q: q[1:] / q[0], Q, frame))
    close(qj.polar_jacobian(-Q, frame=frame), per_step(polar, -Q, frame))
    close(
        qj.exp_jacobian(qj.log(Q), frame=frame) @ qj.log_jacobian(Q, frame=frame), np.eye(3)
    )


@pytest.mark.slow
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


def test_not_a_cross_product_for_the_second_derivative_of_exp():
    close(np.einsum("kij,i,j->k", qj.exp_hessian(ZERO), X, Y), -(X @ Y) * ONE)


def test_not_a_whole_turn_of_the_transverse_step():
    across, angle = np.cross(X, Y), np.linalg.norm(X)
    close(
        qj.exp_jacobian(X) @ across, np.sin(angle) / angle * adjoint(exp(-X / 2)) @ across
    )


def test_not_the_stiffness_of_the_half_angle():
    hessian = jax.jit(jax.hessian(lambda x: Y @ qj.rotate(qj.exp(x), X)))(ZERO)
    close(qj.geometric_stiffness(X, Y), (hat(X) @ hat(Y) + hat(Y) @ hat(X)) / 2)
    close(hessian, 4 * qj.geometric_stiffness(X, Y))
