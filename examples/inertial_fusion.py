"""Estimate poses, velocities and an IMU's biases from its readings and noisy poses."""

import argparse
import contextlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import quatjax as qj
from quatjax.least_squares import Term, between, covariance, prior, solve

from common import add_plot_option, one_line_errors, save
from euroc import add_recording_options, columns, imu_readings, recording_paths

GRAVITY = (0, 0, -9.81)
PERIOD = 0.5  # seconds between keyframes
POSE_SIGMAS = np.repeat([0.05, 0.02], 3)  # metres, then radians
# Each of these has the gyroscope's three and then the accelerometer's.
NOISES = np.repeat([8.5e-4, 1e-2], 3)  # per √Hz: five times the data sheet's, for vibration
WALKS = np.repeat([1.9e-5, 3e-3], 3)  # of the biases, per √s
BIAS_SIGMAS = np.repeat([0.1, 0.5], 3)  # before anything is measured


class Flight(NamedTuple):
    """K keyframes, and the K − 1 windows between them, padded with steps of length 0."""

    truth: np.ndarray
    seen: np.ndarray
    readings: np.ndarray
    dt: np.ndarray
    gyro_bias: np.ndarray | None


def flight_of(times, readings, key_times, truth, gyro_bias):
    """Each reading is held until the next. A keyframe cuts the step that it falls in."""
    if len(key_times) < 3:
        raise ValueError("the files must overlap for more than a second")
    firsts = times.searchsorted(key_times, "right") - 1
    rows = np.minimum(
        firsts[:-1, None] + np.arange(np.diff(firsts).max() + 2), len(times) - 1
    )
    dt = np.diff(np.clip(times[rows], key_times[:-1, None], key_times[1:, None]))
    errors = POSE_SIGMAS * np.random.default_rng(0).normal(size=(len(truth), 6))
    seen = np.asarray(qj.se3.retract(truth, errors), float)
    return Flight(truth, seen, readings[rows[:, :-1]], dt, gyro_bias)


def recorded(imu_path, truth_path):
    times, readings = imu_readings(imu_path, 6)
    if (np.diff(times) < 0).any():
        raise ValueError(f"{imu_path}: the times must not decrease")
    stamps, poses = qj.io.read_trajectory(truth_path, "euroc")
    covered = np.flatnonzero((times[0] <= stamps) & (stamps <= times[-1]))
    periods = np.floor((stamps[covered] - stamps[covered[:1]]) / PERIOD + 1e-3)
    keys, bias = covered[np.unique(periods, return_index=True)[1]], None
    with contextlib.suppress(ValueError):  # not every ground truth has these columns
        bias = columns(truth_path, range(11, 14), "biases").mean(0)
    return flight_of(times, readings, stamps[keys], poses[keys], bias)


def simulated(seconds=20, rate=200):
    """A figure of eight, flown with a wobble. Differences give its readings."""
    times = np.arange(seconds * rate + 1) / rate
    waves, reach, halves = (
        np.array([0.4, 0.8, 0.6]),
        np.array([3, 1.5, 0.5]),
        times + 0.5 / rate,
    )

    def orientation(t):
        return qj.from_rotvec([0.3, 0.3, 1.5] * np.sin(t[:, None] * [1.3, 0.9, 0.3]))

    gyro = (
        np.asarray(qj.difference(orientation(times), orientation(times + 1 / rate))) * rate
    )
    forces = -reach * waves**2 * np.sin(halves[:, None] * waves) - GRAVITY
    accel = qj.rotate(qj.conjugate(orientation(halves)), forces)
    bias = np.array([0.01, -0.03, 0.05, 0.1, -0.05, 0.08])
    noise = NOISES * rate**0.5 * np.random.default_rng(1).normal(size=(len(times), 6))
    keys = times[:: round(PERIOD * rate)]
    truth = np.c_[orientation(keys), reach * np.sin(keys[:, None] * waves)]
    return flight_of(times, np.c_[gyro, accel] + bias + noise, keys, truth, bias[:3])


def inertial_error(pose, next_pose, velocity, next_velocity, bias, readings, dt):
    """In the first body frame, and in the order of the motion's covariance."""
    start, end, readings = pose.wxyz_xyz, next_pose.wxyz_xyz, readings - bias[None]
    motion = qj.kinematics.preintegrate(readings[:, :3], readings[:, 3:], dt)
    expected, expected_velocity = qj.kinematics.propagate(start, velocity, motion, GRAVITY)
    gaps = jnp.stack([end[4:] - expected[4:], next_velocity - expected_velocity])
    shift, speed = qj.rotate(qj.conjugate(start[:4]), gaps)
    return jnp.concatenate([shift, qj.difference(expected[:4], end[:4]), speed])


def terms_of(flight):
    rows = np.arange(len(flight.seen))
    i, j, windows = rows[:-1], rows[1:], flight.readings.swapaxes(0, 1)
    motion = qj.kinematics.preintegrate(
        windows[..., :3],
        windows[..., 3:],
        flight.dt.T,
        gyro_noise=NOISES[0],
        accel_noise=NOISES[3],
    )
    reads = [
        ("poses", i),
        ("poses", j),
        ("velocities", i),
        ("velocities", j),
        ("biases", i),
    ]
    information = np.linalg.inv(np.asarray(motion.covariance, float))
    walks = np.diag(WALKS**-2.0) / flight.dt.sum(1)[:, None, None]
    return [
        Term(inertial_error, reads, (flight.readings, flight.dt), information=information),
        prior("poses", rows, qj.Pose(flight.seen), np.diag(POSE_SIGMAS**-2.0)),
        prior("biases", [0], np.zeros((1, 6)), np.diag(BIAS_SIGMAS**-2.0)),
        between("biases", i, j, np.zeros((len(i), 6)), walks),
    ]


def start_of(flight):
    count = len(flight.seen)
    still = {"velocities": np.zeros((count, 3)), "biases": np.zeros((count, 6))}
    return {"poses": qj.Pose(flight.seen), **still}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_recording_options(parser)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    paths = recording_paths(parser, options)
    with one_line_errors():
        flight = recorded(*paths) if paths else simulated()
        terms = terms_of(flight)
        result = solve(terms, start_of(flight))
    poses = np.asarray(result.variables["poses"].wxyz_xyz)
    print(f"{len(poses)} keyframes: {result.reason} after {result.iterations} steps")
    for label, found in (("measured", flight.seen), ("fused", poses)):
        metres = np.sqrt(((found - flight.truth)[:, 4:] ** 2).sum(1).mean())
        angles = np.degrees(qj.angle_between(found[:, :4], flight.truth[:, :4]))
        print(
            f"{label} poses, RMS error: {metres:.4f} m, {np.sqrt(np.mean(angles**2)):.3f}°"
        )
    biases = {
        "estimated": np.asarray(result.variables["biases"]).mean(0)[:3],
        "published" if paths else "true": flight.gyro_bias,
    }
    for label, bias in biases.items():
        if bias is not None:
            print(f"gyroscope's bias, {label}: {' '.join(f'{x:.6f}' for x in bias)} rad/s")
    if options.plot:
        axes = qj.plot.uncertainty(poses, covariance(terms, result.variables, "poses"))
        axes.lines[0].set_label("fused, with 3σ")
        axes.plot(*flight.truth[:, 4:6].T, "k+", markersize=4, label="true")
        axes.plot(*flight.seen[:, 4:6].T, ".", markersize=3, label="measured")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        save(axes, options.plot)


if __name__ == "__main__":
    main()
