"""Learn a gyroscope's bias by gradient descent through `kinematics.integrate`."""

import argparse

import jax.numpy as jnp
import numpy as np
import optax

import quatjax as qj

from common import add_plot_option, minimize, one_line_errors, save_errors
from euroc import add_recording_options, imu_readings, recording_paths


def recording(imu_path, truth_path):
    """Seconds and rates from an EuRoC IMU file, and the true orientation at each."""
    times, rates = imu_readings(imu_path, 3)
    truth = qj.io.read_trajectory(truth_path, "euroc")
    covered = (truth.times[0] <= times) & (times <= truth.times[-1])
    q = qj.spline.interpolate(truth.times, truth.poses[:, :4], times[covered])
    return times[covered], rates[covered], q


def simulated():
    rng, times = np.random.default_rng(0), np.arange(4000) / 200
    rates = np.sin(times[:, None] * [0.7, 1.3, 2.1])
    q = qj.kinematics.integrate(qj.identity(), (rates[:-1] + rates[1:]) / 2, np.diff(times))
    bias = np.array([0.01, -0.03, 0.05])
    print(f"true bias: {bias} rad/s")
    return times, rates + bias + 0.005 * rng.normal(size=rates.shape), q


def one_second_drifts(times, rates, q):
    """A function from a bias to the angle by which each one-second window ends wrong."""
    if len(times) < 2 or times[-1] - times[0] < 1.1:
        raise ValueError("the files must overlap for more than a second")
    length = max(1, round(1 / np.median(np.diff(times))))
    starts = np.arange(0, len(times) - length, max(1, length // 2))
    rows = starts + np.arange(length)[:, None]
    between, dt = (rates[rows] + rates[rows + 1]) / 2, np.diff(times)[rows]

    def ends(bias):
        return qj.kinematics.integrate(q[starts], between - bias[None, None], dt)[-1]

    return lambda bias: qj.losses.geodesic(ends(bias), q[starts + length])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_recording_options(parser)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    paths = recording_paths(parser, options)
    with one_line_errors():
        drifts = one_second_drifts(*(recording(*paths) if paths else simulated()))

    zero = jnp.zeros(3)
    bias = minimize(lambda bias, _: jnp.mean(drifts(bias) ** 2), zero, optax.sgd(0.4), 50)
    print("bias: " + " ".join(f"{x:.6f}" for x in bias) + " rad/s")
    errors = {"before": drifts(zero), "after": drifts(bias)}
    for label, angles in errors.items():
        print(f"median drift over one second {label}: {np.degrees(np.median(angles)):.3f}°")
    save_errors(options.plot, errors)


if __name__ == "__main__":
    main()
