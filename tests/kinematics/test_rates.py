import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax import kinematics

from assertions import close, scipy_of, units, wxyz
from marks import hard_case, slow
from samples import ONE32


@pytest.mark.parametrize("frame", ["body", slow("spatial")])
def test_integration_and_its_inverse(frame, rng):
    q0, omega, dt = units(rng, 4), rng.normal(size=(30, 3)), rng.uniform(0.1, 0.5, 30)
    steps = {
        "first_order": scipy_of(np.c_[np.ones(30), omega * dt[:, None] / 2]),
        "exact": Rotation.from_rotvec(omega * dt[:, None]),
    }
    for method, turns in steps.items():
        wanted = [scipy_of(q0)]
        for turn in turns:
            wanted.append(wanted[-1] * turn if frame == "body" else turn * wanted[-1])
        path = kinematics.integrate(q0, omega, dt, method=method, frame=frame)
        close(path, wxyz(Rotation.concatenate(wanted)))
    close(
        kinematics.velocities(path * rng.choice([-1.0, 2], (31, 1)), dt, frame=frame), omega
    )
    slope = jax.jacfwd(lambda h: kinematics.integrate(q0, omega[:1], h, frame=frame)[1])(
        0.0
    )
    close(kinematics.derivative(q0, omega[0], frame=frame), slope)
    close(kinematics.integrate(q0, omega[:0], 0.1, frame=frame), q0[None])


@pytest.mark.slow
def test_rates_of_a_coning_motion():
    def cone(t):
        return (2 + t) * qj.multiply(
            qj.from_axis_angle([0, 0, 1], t), qj.from_axis_angle([1, 0, 0], 2 * t)
        )

    t = np.array([[0, 0.4, 1.0]])
    velocity = np.stack([2 + 0 * t, np.sin(2 * t), np.cos(2 * t)], -1)
    acceleration = np.stack([0 * t, 2 * np.cos(2 * t), -2 * np.sin(2 * t)], -1)
    close(kinematics.angular_velocity(cone, t), velocity)
    close(kinematics.angular_acceleration(cone, t), acceleration)
    close(
        kinematics.angular_velocity(cone, t, frame="spatial"),
        qj.rotate(jax.vmap(cone)(t[0]), velocity),
    )
    with pytest.raises(ValueError, match=r"angular_velocity: `curve\(t\)` must have shape"):
        kinematics.angular_velocity(lambda t: t, 0.0)


@hard_case
@pytest.mark.slow
def test_a_million_steps_do_not_drift(rng):
    omega = (rng.normal(size=(1_000_000, 3)) + np.array([0, 0, 1])).astype("float32")

    def last_x(omega):
        path = qj.kinematics.integrate(ONE32, omega, 0.005)
        return qj.rotate(path[-1], [1, 0, 0])[0], path

    gradient, path = jax.jit(jax.grad(last_x, has_aux=True))(omega)
    assert np.abs(np.linalg.norm(np.asarray(path, float), axis=1) - 1).max() < 3 * 2.0**-23
    # A rate at step k turns the end about the axis R_k · dω.
    lever = np.cross(qj.rotate(path[-1], [1, 0, 0]), [1, 0, 0])
    close(gradient[::9973] / 0.005, qj.rotate(qj.conjugate(path[1::9973]), lever), 2e-2)
