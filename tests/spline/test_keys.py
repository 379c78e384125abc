import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation, RotationSpline, Slerp

import quatjax as qj
from quatjax import kinematics, spline

from assertions import close, same_rotation, units, wxyz
from marks import hard_case, long


@pytest.mark.parametrize(
    ("method", "order"), [("slerp", 0), ("squad", 1), long("cubic", 2)]
)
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


def test_rates_at_the_end_keys_are_the_mean_rates(rng):
    keys, times = units(rng, 3, 4), np.array([0, 1, 3.0])
    got = kinematics.angular_velocity(
        functools.partial(spline.interpolate, times, keys), [0, 3, 4]
    )
    close(got, np.r_[kinematics.velocities(keys, np.diff(times)), np.zeros((1, 3))])


@pytest.mark.slow
@hard_case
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


@pytest.mark.slow
def test_slerp_and_cubic_through_keys(rng):
    times = np.cumsum(rng.uniform(0.2, 2, 12))
    keys = [Rotation.random(rng=rng)]
    for step in units(rng, 11, 3) * rng.uniform(0, np.pi / 3, (11, 1)):
        keys.append(keys[-1] * Rotation.from_rotvec(step))
    keys = Rotation.concatenate(keys)
    q, t = wxyz(keys) * rng.choice([-1, 1], (12, 1)), np.linspace(times[0], times[-1], 200)
    same_rotation(qj.spline.interpolate(times, q, t), wxyz(Slerp(times, keys)(t)))
    cubic = qj.spline.interpolate(times, q, t, method="cubic")
    same_rotation(cubic, wxyz(RotationSpline(times, keys)(t)), 5e-7)
