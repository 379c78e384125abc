"""Learn a gyroscope's bias by gradient descent through `kinematics.integrate`."""

import argparse
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax

import quatjax as qj

from common import add_plot_option, minimize, one_line_errors, save_errors


def recording(imu_path, truth_path):
    """Seconds and rates from an EuRoC IMU file, and the true orientation at each."""
    try:
        with warnings.catch_warnings(action="error"):
            rows = np.loadtxt(
                imu_path, delimiter=",", usecols=range(4), ndmin=2, encoding="utf-8-sig"
            )
        np.asarray_chkfinite(rows)
    except (ValueError, UserWarning) as error:
        raise ValueError(
            f"{imu_path}: expected rows of nanoseconds and three rates ({error})"
        ) from None
    truth = qj.io.read_trajectory(truth_path, "euroc")
    times = rows[:, 0] / 1e9
    covered = (truth.times[0] <= times) & (times <= truth.times[-1])
    q = qj.spline.interpolate(truth.times, truth.poses[:, :4], times[covered])
    return times[covered], rows[covered, 1:], q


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
    parser.add_argument(
        "imu", nargs="?", help="an EuRoC IMU file, or a folder with imu0.csv and gt0.csv"
    )
    parser.add_argument("ground_truth", nargs="?", help="an EuRoC trajectory")
    add_plot_option(parser)
    options = parser.parse_args(argv)
    paths = options.imu, options.ground_truth
    if options.imu and not options.ground_truth:
        if not Path(options.imu).is_dir():
            parser.error("give both files, or their folder")
        paths = Path(options.imu, "imu0.csv"), Path(options.imu, "gt0.csv")
    with one_line_errors():
        drifts = one_second_drifts(*(recording(*paths) if options.imu else simulated()))

    zero = jnp.zeros(3)
    bias = minimize(lambda bias, _: jnp.mean(drifts(bias) ** 2), zero, optax.sgd(0.4), 50)
    print("bias: " + " ".join(f"{x:.6f}" for x in bias) + " rad/s")
    errors = {"before": drifts(zero), "after": drifts(bias)}
    for label, angles in errors.items():
        print(f"median drift over one second {label}: {np.degrees(np.median(angles)):.3f}°")
    save_errors(options.plot, errors)


if __name__ == "__main__":
    main()
