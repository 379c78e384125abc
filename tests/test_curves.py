"""Splines and kinematics."""

import functools

import jax
import numpy as np
import pytest
from scipy.interpolate import BPoly, BSpline
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax import kinematics, spline

from assertions import all_finite, close, same_rotation, scipy_of, units, wxyz


def cumulative_curve(controls, basis):
    r, tails = scipy_of(controls), np.cumsum(basis[:, ::-1], 1)[:, ::-1]
    result = r[0]
    for k in range(1, len(controls)):
        result = result * Rotation.from_rotvec(
            tails[:, k, None] * (r[k - 1].inv() * r[k]).as_rotvec()
        )
    return wxyz(result)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_bspline_against_its_definition(degree, rng):
    controls, t = units(rng, 8, 4), np.linspace(0, 1, 50)
    knots = (np.arange(8 + degree + 1) - degree) / (8 - degree)
    wanted = cumulative_curve(controls, BSpline(knots, np.eye(8), degree)(t))
    close(spline.bspline(controls, t, degree=degree), wanted)


@pytest.mark.parametrize("count", [2, 6])
def test_bezier_against_its_definition(count, rng):
    controls, t = units(rng, count, 4), np.linspace(0, 1, 20)
    close(
        spline.bezier(controls, t),
        cumulative_curve(controls, BPoly(np.eye(count)[:, None], [0, 1])(t)),
    )


def test_too_few_controls(rng):
    q = units(rng, 1, 4)
    close(spline.bezier(q, [0.3]), q)
    close(spline.interpolate([2], q, [0.3]), q)
    with pytest.raises(ValueError, match=r"`controls` must hold at least 4 .* got 1"):
        spline.bspline(q, 0.5)


@pytest.mark.parametrize(("method", "order"), [("slerp", 0), ("squad", 1), ("cubic", 2)])
@pytest.mark.slow
def test_wild_keys_are_met_smoothly_and_held_outside(method, order, rng):
    times, keys = np.cumsum(10 ** rng.uniform(-1, 0.5, 40)), units(rng, 40, 4)
    curve = functools.partial(spline.interpolate, times, keys, method=method)
    q = np.asarray(curve(np.r_[times, -5, 1e3, np.linspace(times[0], times[-1], 40_000)]))
    same_rotation(q[:42], np.r_[keys, keys[[0, -1]]])
    assert (q[42:-1] * q[43:]).sum(1).min() > 0.99  # continuous on the sphere
    if order:
        rate = [kinematics.angular_velocity, kinematics.angular_acceleration][order - 1]
        before, after = jax.jit(functools.partial(rate, curve))(
            times[1:-1] + np.array([[-1e-11], [1e-11]])
        )
        close(before, after, 1e-8 * np.abs(after).max())


def test_cubic_converges_on_many_wild_sequences_in_float32(rng):
    times = np.cumsum(10 ** rng.uniform(-1.5, 0.5, 30)).astype("float32")
    keys = units(rng, 30, 300, 4).astype("float32")
    all_finite(spline.interpolate(times, keys, times[:-1] + 0.01, method="cubic"))


def test_a_hundred_thousand_keys_and_queries(rng):
    times, t = np.cumsum(rng.uniform(0.5, 1.5, 100_000)), rng.uniform(2, 90_000, 100_000)
    keys = qj.from_axis_angle([1, 2, 2], 0.3 * times)
    same_rotation(
        spline.interpolate(times, keys, t, method="cubic"),
        qj.from_axis_angle([1, 2, 2], 0.3 * t),
        1e-9,
    )


def test_rates_at_the_end_keys_are_the_mean_rates(rng):
    keys, times = units(rng, 3, 4), np.array([0, 1, 3.0])
    got = kinematics.angular_velocity(
        functools.partial(spline.interpolate, times, keys), [0, 3, 4]
    )
    close(got, np.r_[kinematics.velocities(keys, np.diff(times)), np.zeros((1, 3))])


@pytest.mark.parametrize("frame", ["body", "spatial"])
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
